package law

import (
	"maps"
	"math"
	"slices"
)

// Latency buckets are 2% wide, from a microsecond to about 48 minutes.
const bucketGrowth, bucketZero, lastBucket = 1.02, 1e-6, 1099

func bucketOf(seconds float64) int {
	return int(min(math.Log(max(seconds, bucketZero)/bucketZero)/math.Log(bucketGrowth), lastBucket))
}

func middleOf(bucket int) float64 { return bucketZero * math.Pow(bucketGrowth, float64(bucket)+0.5) }

// A Reading is what was seen of one signal during an interval. Readings merge
// without loss, so a fleet's percentile is that of all its requests.
type Reading struct {
	Sum    float64 `json:"sum,omitempty"`
	Weight float64 `json:"weight,omitempty"`
	Max    float64 `json:"max,omitempty"`
	// Requests is how many requests the reading covers. It is 0 for a level, such as CPU.
	Requests float64 `json:"requests,omitempty"`
	// Unsampled is how many of those requests had no latency of their own in the report.
	Unsampled float64 `json:"unsampled,omitempty"`
	// Failed is how many of the latencies are those of a failure or a timeout.
	Failed float64 `json:"failed,omitempty"`
	// Latencies counts requests by bucket. There are at most 1,100 buckets.
	Latencies map[int]float64 `json:"latencies,omitempty"`
}

// AddLevel records one measurement of a level, such as one instance's CPU.
func (r *Reading) AddLevel(value float64) {
	r.Sum, r.Weight, r.Max = r.Sum+value, r.Weight+1, max(r.Max, value)
}

// AddLatency records one request's latency in seconds.
func (r *Reading) AddLatency(seconds float64) { r.AddLatencies([]float64{seconds}, 1) }

// AddLatencies records latencies in seconds that are a random sample of the given number of requests.
func (r *Reading) AddLatencies(seconds []float64, requests float64) {
	if len(seconds) == 0 {
		return
	}
	if r.Latencies == nil {
		r.Latencies = map[int]float64{}
	}
	sampled := float64(len(seconds))
	requests = max(requests, sampled)
	for _, s := range seconds {
		r.Latencies[bucketOf(s)] += requests / sampled
	}
	r.Requests, r.Unsampled = r.Requests+requests, r.Unsampled+requests-sampled
}

// AddErrors records a number of requests, and how many of them failed.
func (r *Reading) AddErrors(failed, requests float64) {
	r.Sum, r.Weight, r.Requests = r.Sum+failed, r.Weight+requests, r.Requests+requests
}

// plus returns both readings as one, and changes neither.
func (r Reading) plus(o Reading) Reading {
	r.Sum, r.Weight, r.Max = r.Sum+o.Sum, r.Weight+o.Weight, max(r.Max, o.Max)
	r.Requests, r.Unsampled, r.Failed = r.Requests+o.Requests, r.Unsampled+o.Unsampled, r.Failed+o.Failed
	if len(o.Latencies) > 0 {
		own := r.Latencies
		r.Latencies = maps.Clone(o.Latencies)
		for bucket, n := range own {
			r.Latencies[bucket] += n
		}
	}
	return r
}

// Value returns the signal's value, or false if nothing was seen. The value is the mean of the instances.
// For memory it is their maximum, because one instance can run out alone.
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
	rank := r.Requests*p/100 - negligible
	for _, bucket := range slices.Sorted(maps.Keys(r.Latencies)) {
		seconds, rank = middleOf(bucket), rank-r.Latencies[bucket]
		if rank <= 0 {
			break
		}
	}
	return seconds
}

// excess returns how many more requests were slow, or failed, than the threshold allows. It is +Inf for a
// reading that does not come from requests, because such a reading needs no minimum count.
func (r Reading) excess(sig Signal, threshold float64) (requests float64) {
	switch {
	case r.Requests == 0:
		return math.Inf(1)
	case len(r.Latencies) == 0:
		return r.Sum - threshold*r.Requests
	}
	for bucket, n := range r.Latencies {
		if bucket > bucketOf(threshold) {
			requests += n
		}
	}
	return requests - (1-sig.Percentile/100)*r.Requests
}
