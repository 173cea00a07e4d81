package law

import "math"

// A norm is a signal's level on an ordinary day, for an operator who is choosing
// a threshold. The law does not steer by it.
type norm struct {
	Level float64 `json:"level"`
	Spans float64 `json:"spans"` // how many it has taken in
	Open  window  `json:"open,omitzero"`
}

const (
	// A span lasts normSpan seconds, and until it has normRequests requests or has
	// lasted maxNormSpan: a percentile of a few requests reads low.
	normSpan, normRequests, maxNormSpan = 2, 100, 30
	// normSpans is how many the level averages: ten minutes of a busy service.
	normSpans = 300
	// So that an incident hardly moves the level, a span's value is capped at normOutlier
	// times the level, or at normStep of the threshold above the level if that is more.
	normOutlier, normStep = 1.5, 0.05
)

func (n *norm) follow(o *observation) {
	n.Open = n.Open.join(o.reading)
	sparse := n.Open.Requests > 0 && n.Open.Requests < normRequests
	if n.Open.Span < normSpan || sparse && n.Open.Span < maxNormSpan {
		return
	}
	value := n.Open.value(o.configured)
	if n.Spans > 0 {
		value = min(value, max(normOutlier*n.Level, n.Level+normStep*o.configured.Threshold))
	}
	n.Spans = min(n.Spans+1, normSpans)
	n.Level, n.Open = Toward(n.Level, value, 1/n.Spans), window{}
}

const (
	// A queue needs room above its resting level: the manual advises three to five times.
	suggestedTimes = 4
	// Suggested ratios are at least these, and otherwise halfway from the level to 100%.
	suggestedCPU, suggestedMemory = 0.8, 0.9
	// Errors scatter, so their threshold is twice the level and this much more.
	suggestedErrors = 0.05
	// maxSuggestedRatio keeps a suggested threshold under 100%, so that a signal can exceed
	// it.
	maxSuggestedRatio = 0.99
)

// suggest returns a threshold that suits a usual level, to two digits.
func suggest(k Kind, usual float64) float64 {
	threshold := suggestedTimes * usual
	switch k {
	case CPU:
		threshold = clamp((1+usual)/2, suggestedCPU, maxSuggestedRatio)
	case Memory:
		threshold = clamp((1+usual)/2, suggestedMemory, maxSuggestedRatio)
	case Errors:
		threshold = min(2*usual+suggestedErrors, maxSuggestedRatio)
	case Latency, Custom:
	}
	if threshold <= 0 {
		return 0
	}
	exponent := math.Floor(math.Log10(threshold)) - 1
	if exponent < 0 {
		return math.Round(threshold*math.Pow(10, -exponent)) / math.Pow(10, -exponent)
	}
	return math.Round(threshold/math.Pow(10, exponent)) * math.Pow(10, exponent)
}
