package controller

import (
	"maps"
	"math"
	"slices"
)

// A Reading is what was seen of one signal during an interval. Readings merge
// without loss, so a fleet's percentile is that of all its requests.
type Reading struct {
	Sum    float64 `json:"sum,omitempty"`
	Weight float64 `json:"weight,omitempty"`
	Max    float64 `json:"max,omitempty"`
	// Requests is how many requests were judged, when the signal is about them.
	Requests float64 `json:"requests,omitempty"`
	// Latencies counts requests by bucket. There are at most 1,100 buckets.
	Latencies map[int]float64 `json:"latencies,omitempty"`
}

// Latency buckets are 2% wide, from a microsecond to about 48 minutes.
const (
	bucketGrowth = 1.02
	bucketZero   = 1e-6
	lastBucket   = 1099
)

// AddLevel records one measurement of a level, such as one instance's CPU.
func (r *Reading) AddLevel(value float64) {
	r.Sum, r.Weight, r.Max = r.Sum+value, r.Weight+1, max(r.Max, value)
}

// AddLatency records one request's latency in seconds.
func (r *Reading) AddLatency(seconds float64) {
	if r.Latencies == nil {
		r.Latencies = map[int]float64{}
	}
	bucket := math.Log(max(seconds, bucketZero)/bucketZero) / math.Log(bucketGrowth)
	r.Latencies[int(min(bucket, lastBucket))]++
	r.Requests++
}

// AddErrors records that failed of so many requests failed.
func (r *Reading) AddErrors(failed, requests float64) {
	r.Sum, r.Weight, r.Requests = r.Sum+failed, r.Weight+requests, r.Requests+requests
}

func (r *Reading) merge(o Reading) {
	r.Sum, r.Weight, r.Max, r.Requests = r.Sum+o.Sum, r.Weight+o.Weight, max(r.Max, o.Max), r.Requests+o.Requests
	if r.Latencies == nil && len(o.Latencies) > 0 {
		r.Latencies = map[int]float64{}
	}
	for bucket, n := range o.Latencies {
		r.Latencies[bucket] += n
	}
}

// Value returns the signal's value, or false if nothing was seen. Instances
// merge by their mean, but memory by its maximum: one instance can run out alone.
func (r Reading) Value(sig Signal) (value float64, ok bool) {
	switch {
	case len(r.Latencies) > 0:
		return r.percentile(sig.Percentile), true
	case r.Weight <= 0:
		return 0, false
	case sig.Kind == Memory:
		return r.Max, true
	}
	return r.Sum / r.Weight, true
}

func (r Reading) percentile(p float64) (seconds float64) {
	rank := r.Requests * p / 100
	for _, bucket := range slices.Sorted(maps.Keys(r.Latencies)) {
		seconds = bucketMiddle(bucket)
		if rank -= r.Latencies[bucket]; rank <= 1e-9 {
			break
		}
	}
	return seconds
}

// meanUpTo returns the mean latency, with slower requests counted as limit so
// that stragglers do not move it. Without latencies it returns limit.
func (r Reading) meanUpTo(limit float64) float64 {
	if len(r.Latencies) == 0 {
		return limit
	}
	var sum float64
	for _, bucket := range slices.Sorted(maps.Keys(r.Latencies)) { // in order, for the same rounding every time
		sum += min(bucketMiddle(bucket), limit) * r.Latencies[bucket]
	}
	return sum / r.Requests
}

func bucketMiddle(bucket int) float64 {
	return bucketZero * math.Pow(bucketGrowth, float64(bucket)+0.5)
}

// excess returns how many more requests were slow, or failed, than the
// threshold allows. It is false for a signal that is not about requests.
func (r Reading) excess(sig Signal) (requests float64, ok bool) {
	if sig.Kind == Errors {
		return r.Sum - r.Requests*sig.Threshold, r.Requests > 0
	}
	for bucket, n := range r.Latencies {
		if bucketMiddle(bucket) > sig.Threshold {
			requests += n
		}
	}
	return requests - r.Requests*(1-sig.Percentile/100), r.Requests > 0
}
