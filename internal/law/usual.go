package law

import "math"

// A usualLevel is a signal's level on an ordinary day. It helps an operator to choose a threshold, and the
// law does not act on it.
type usualLevel struct {
	Level   float64 `json:"level"`
	Spans   float64 `json:"spans"` // how many spans Level averages
	Pooled  Reading `json:"pooled,omitzero"`
	Seconds float64 `json:"seconds"` // the time that Pooled covers
}

// follow pools readings into spans of at least 2 s and 100 requests, because a percentile of fewer
// requests comes out too low. The level averages about ten minutes of spans. Each span's value is capped,
// so that an incident hardly moves the level.
func (u *usualLevel) follow(c *signalStep) {
	u.Pooled, u.Seconds = u.Pooled.plus(c.reading), u.Seconds+c.since
	if sparse := u.Pooled.Requests > 0 && u.Pooled.Requests < 100; u.Seconds < 2 || sparse && u.Seconds < longMemory/2 {
		return
	}
	value, _ := u.Pooled.Value(c.Signal)
	if u.Spans > 0 {
		value = min(value, max(1.5*u.Level, u.Level+c.Threshold/20))
	}
	spans := min(u.Spans+1, 300)
	*u = usualLevel{Level: Toward(u.Level, value, 1/spans), Spans: spans}
}

// suggest returns a threshold that suits a usual level, to two digits.
func suggest(k Kind, level float64) float64 {
	threshold := [...]float64{
		CPU:     clamp((1+level)/2, 0.8, 0.99),
		Memory:  clamp((1+level)/2, 0.9, 0.99),
		Errors:  min(2*level+0.05, 0.99), // errors scatter
		Latency: 4 * level,               // a queue needs room above its baseline
		Custom:  4 * level,
	}[k]
	if threshold <= 0 {
		return 0
	}
	exponent := math.Floor(math.Log10(threshold)) - 1
	if exponent < 0 {
		return math.Round(threshold*math.Pow(10, -exponent)) / math.Pow(10, -exponent)
	}
	return math.Round(threshold/math.Pow(10, exponent)) * math.Pow(10, exponent)
}
