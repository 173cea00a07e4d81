package law

import "math"

// usual is a signal's level on an ordinary day, for an operator who is choosing a threshold.
// The law does not steer by it.
type usual struct {
	Level   float64 `json:"level"`
	Spans   float64 `json:"spans"` // how many it has taken in
	Pooled  Reading `json:"pooled,omitzero"`
	Seconds float64 `json:"seconds"` // that Pooled covers
}

// follow pools readings into spans of 2 s and 100 requests, as a percentile of fewer reads low.
// The level averages ten minutes of them, each capped so that an incident hardly moves it.
func (u *usual) follow(c *signalStep) {
	u.Pooled, u.Seconds = u.Pooled.plus(c.reading), u.Seconds+c.since
	if sparse := u.Pooled.Requests > 0 && u.Pooled.Requests < 100; u.Seconds < 2 || sparse && u.Seconds < memory/2 {
		return
	}
	value, _ := u.Pooled.Value(c.Signal)
	if u.Spans > 0 {
		value = min(value, max(1.5*u.Level, u.Level+c.Threshold/20))
	}
	spans := min(u.Spans+1, 300)
	*u = usual{Level: Toward(u.Level, value, 1/spans), Spans: spans}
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
