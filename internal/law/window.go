package law

import (
	"maps"
	"slices"
)

// A window is one reading, or several pooled. One alone is too noisy to compare:
// under a deep cut it may hold two or three requests.
type window struct {
	Span float64 `json:"span"` // the time that it covers

	// These are as in a Reading.
	Sum       float64   `json:"sum,omitempty"`
	Weight    float64   `json:"weight,omitempty"`
	Max       float64   `json:"max,omitempty"`
	Requests  float64   `json:"requests,omitempty"`
	Unsampled float64   `json:"unsampled,omitempty"`
	Failed    float64   `json:"failed,omitempty"`
	Latencies histogram `json:"latencies,omitempty"`
}

func (r Reading) window(span float64) window {
	w := window{span, r.Sum, r.Weight, r.Max, r.Requests, r.Unsampled, r.Failed, nil}
	for _, bucket := range slices.Sorted(maps.Keys(r.Latencies)) {
		w.Latencies = append(w.Latencies, [2]float64{float64(bucket), r.Latencies[bucket]})
	}
	return w
}

func (w window) join(o window) window {
	return window{
		w.Span + o.Span, w.Sum + o.Sum, w.Weight + o.Weight, max(w.Max, o.Max),
		w.Requests + o.Requests, w.Unsampled + o.Unsampled, w.Failed + o.Failed, w.Latencies.plus(o.Latencies),
	}
}

func (w window) seen() bool { return len(w.Latencies) > 0 || w.Weight > 0 }

// value returns the signal's value, or 0 if nothing was seen.
func (w window) value(sig Signal) float64 {
	switch {
	case len(w.Latencies) > 0:
		return w.percentile(sig.Percentile)
	case w.Weight <= 0:
		return 0
	case sig.Kind == Memory:
		return w.Max
	}
	return w.Sum / w.Weight
}

func (w window) percentile(p float64) float64 { return w.Latencies.at(w.Requests * p / 100) }

// meanUpTo returns the mean latency, with slower requests counted as limit so
// that stragglers do not move it. Without latencies it returns limit.
func (w window) meanUpTo(limit float64) float64 {
	if len(w.Latencies) == 0 {
		return limit
	}
	return w.Latencies.sumUpTo(limit) / w.Requests
}

// A count is how many of some observed requests were bad: slow, or failed. It
// is in observations, not in what a sample stands for, as it is used as evidence.
type count struct{ bad, all float64 }

func (c count) share() float64 { return c.bad / c.all }

// count counts the requests that were slower than mark or, in a window of
// errors, failed. It is empty for a signal that is not about requests.
func (w window) count(mark float64) count {
	if len(w.Latencies) == 0 {
		return count{min(w.Sum, w.Requests), w.Requests}
	}
	observed := max(w.Requests-w.Unsampled, 1)
	return count{min(w.Latencies.above(mark)/w.Requests, 1) * observed, observed}
}

// observed returns how many requests were seen one by one, and not stood for by a sample.
func (w window) observed() float64 { return w.count(0).all }

// failedShare returns the share of the requests that got no good answer.
func (w window) failedShare(sig Signal) float64 {
	if sig.Kind == Errors {
		return min(w.value(sig), 1)
	}
	return min(w.Failed/max(w.Requests, w.Weight, 1), 1)
}

// allowance is the share of requests that may be bad before the signal is over.
func (sig Signal) allowance() float64 {
	if sig.Kind == Errors {
		return sig.Threshold
	}
	return 1 - sig.Percentile/100
}

// windowIntervals is a window's least length: as long as it takes to confirm an overload.
const windowIntervals = minOvers

// windowLength is longer for a lagging signal or a slow service, which change more slowly.
func (o *observation) windowLength() float64 {
	length := max(windowIntervals*o.interval(), o.sig.Lag.Seconds())
	if o.sig.Kind == Latency {
		length = max(length, o.configured.Threshold)
	}
	return length
}

func (w window) full(o *observation) bool { return w.Span+o.interval()/2 >= o.windowLength() }

// typical returns the latency of most requests, or 0 for other kinds.
func (w window) typical(sig Signal) float64 {
	if sig.Kind != Latency {
		return 0
	}
	return w.value(Signal{Kind: Latency, Percentile: 50})
}

const majority = 0.5

// A latency under quickShare of the threshold shows no queue, even if the signal's rest is
// unknown.
const quickShare = 0.25

// quick is the latency up to which a request shows no queue.
func (o *observation) quick() float64 { return max(o.rest, quickShare*o.sig.Threshold) }

// tailOnly reports whether most requests are fine, so that they share no queue with the bad ones.
func (w window) tailOnly(o *observation) bool {
	return w.Requests > 0 && w.count(o.quick()).share() < majority
}

// upTo returns the window without the requests that took longer than limit.
func (w window) upTo(limit float64) window {
	if len(w.Latencies) == 0 {
		return w
	}
	kept := 1 - w.Latencies.above(limit)/w.Requests
	w.Latencies = slices.DeleteFunc(slices.Clone(w.Latencies), func(bucket [2]float64) bool { return middle(bucket) > limit })
	if len(w.Latencies) == 0 {
		return window{Span: w.Span}
	}
	w.Requests, w.Unsampled, w.Failed = kept*w.Requests, kept*w.Unsampled, kept*w.Failed
	return w
}

// admitted returns the rate at which the requests of a window that has just ended were admitted.
func (w window) admitted(o *observation) float64 {
	end := o.now - o.sig.Lag.Seconds() - w.typical(o.sig)
	return o.ledger.rate(end-w.Span, end)
}
