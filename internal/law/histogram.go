package law

import "math"

// Latency buckets are 2% wide, from a microsecond to about 48 minutes.
const (
	bucketGrowth = 1.02
	bucketZero   = 1e-6
	lastBucket   = 1099
)

func bucketOf(seconds float64) int {
	return int(min(math.Log(max(seconds, bucketZero)/bucketZero)/math.Log(bucketGrowth), lastBucket))
}

var bucketMiddles = func() (middles [lastBucket + 1]float64) {
	for i := range middles {
		middles[i] = bucketZero * math.Pow(bucketGrowth, float64(i)+0.5)
	}
	return middles
}()

// A histogram is the buckets that are not empty, in order: each one's number, and
// the requests in it. It is never changed in place.
type histogram [][2]float64

func middle(bucket [2]float64) float64 { return bucketMiddles[int(clamp(bucket[0], 0, lastBucket))] }

func (h histogram) plus(o histogram) histogram {
	if len(o) == 0 {
		return h
	}
	sum := make(histogram, 0, len(h)+len(o))
	for len(h) > 0 && len(o) > 0 {
		switch a, b := h[0], o[0]; {
		case a[0] < b[0]:
			sum, h = append(sum, a), h[1:]
		case a[0] > b[0]:
			sum, o = append(sum, b), o[1:]
		default:
			sum, h, o = append(sum, [2]float64{a[0], a[1] + b[1]}), h[1:], o[1:]
		}
	}
	return append(append(sum, h...), o...)
}

// at returns the latency of the request with this rank, from the fastest.
func (h histogram) at(rank float64) (seconds float64) {
	const rounding = 1e-9
	for _, bucket := range h {
		seconds = middle(bucket)
		rank -= bucket[1]
		if rank <= rounding {
			break
		}
	}
	return seconds
}

// above returns how many requests took longer than mark.
func (h histogram) above(mark float64) (requests float64) {
	for _, bucket := range h {
		if middle(bucket) > mark {
			requests += bucket[1]
		}
	}
	return requests
}

// sumUpTo adds up the latencies, with longer ones counted as limit.
func (h histogram) sumUpTo(limit float64) (seconds float64) {
	for _, bucket := range h {
		seconds += min(middle(bucket), limit) * bucket[1]
	}
	return seconds
}
