package controller

import "time"

const (
	// maxInstances bounds how many instances' counts a gate keeps between two steps.
	maxInstances = 1024
	// A latency is capped, so that one outlier does not outweigh all other requests. The cap is
	// maxThresholds times the threshold, plus maxTypicalLatencies times the route's typical latency. Here
	// a threshold counts as at least minThreshold seconds.
	maxThresholds, maxTypicalLatencies, minThreshold = 16, 4, 0.25
)

// An End is how a reported request ended.
type End struct {
	Tag      Tag
	Seconds  float64
	Requests float64 // how many requests this one stands for
	Failed   float64 // the share of those that failed
	// Unanswered marks a request that its client or a proxy gave up on. Such a request counts as slow if
	// it had waited longer than the threshold. Otherwise its latency is unknown, and is not counted.
	Unanswered bool
}

// End takes a request out of the count of those in flight.
func (g *Gate) End(e End) {
	g.mu.Lock()
	defer g.mu.Unlock()
	r, payer := g.route(e.Tag.Route)
	r.seen.Ended += e.Requests
	if !payer.limited && e.Seconds < g.threshold/2 {
		// Under a ceiling, a fast request frees its place at once. So a surge is admitted if the service
		// keeps up.
		payer.buckets.spend(0, -e.Requests)
	}
	if e.Unanswered && e.Seconds <= g.threshold {
		return
	}
	seconds := min(e.Seconds, maxThresholds*max(g.threshold, minThreshold)+maxTypicalLatencies*payer.typical)
	r.seen.AddLatency(seconds, e.Requests, g.threshold)
	r.seen.Failed += e.Failed * e.Requests
	if e.Tag != (Tag{}) {
		g.scoreKey(e.Tag, seconds)
	}
}

// Running records how many requests an instance says it is still working on. The caller must not change
// the counts afterwards.
func (g *Gate) Running(instance string, counts map[RouteID]int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running == nil {
		g.running = map[string]map[RouteID]int{}
	}
	if _, known := g.running[instance]; known || len(g.running) < maxInstances {
		g.running[instance] = counts
	}
}

// Finished passes the loop a report without tags. The latencies, in seconds, are a sample of the
// given number of requests.
func (l *Loop) Finished(seconds []float64, requests float64, _ time.Time) {
	for _, s := range seconds {
		l.gate.End(End{Seconds: s, Requests: max(1, requests/float64(len(seconds)))})
	}
}
