package law

import "math"

const (
	// A quantity has clearly fallen once it is under this share of what it was.
	stayed = 0.7
	// A route must be slow for slowSteps in a row. The backlog of a GC pause is gone by then.
	slowSteps = 4
	// A baseline is probed again after its route has been held back for reprobe times its goal.
	reprobe = 40
	// A route is called degraded after it has been over the threshold for degradedAfter seconds.
	degradedAfter = 5
)

// watch times for how long the route has been slow, with a backlog that is not going away.
func (r *Route) watch(c *routeStep) {
	bar := max(r.meanThreshold(c), r.goal(c)/stayed)
	if r.Limit == 0 && !r.surging() { // a trouble that comes and goes costs one probe
		bar = max(bar, 2*r.Tolerated+r.meanThreshold(c)/2)
	}
	bar *= r.favour()
	switch {
	case r.Latency <= bar, r.Limit == 0 && (r.SlowShare <= c.allowed() || r.Expected() < r.Throughput*bar/2):
		r.SlowFor = 0
	case r.Limit == 0 || r.Allowance.Rate > nearly*r.Throughput: // a backlog that is draining may take its time
		r.SlowFor += c.dt
	}
}

// watchPercentile calls the route degraded once it has long been over the threshold without a queue.
func (r *Route) watchPercentile(c *routeStep) {
	long := max(degradedAfter, samples*r.goal(c))
	switch {
	case r.OverShare <= c.allowed()/2 || r.Quiet > long:
		r.OverFor = 0
	case r.OverShare <= c.allowed():
		r.OverFor = max(0, min(r.OverFor, long)-c.dt)
	default:
		r.OverFor += c.dt
	}
	r.Degraded = r.OverFor > long || r.Degraded && r.OverFor > 0
}

// allowed returns the share of requests that may be over the threshold.
func (c *routeStep) allowed() float64 { return 1 - c.Percentile/100 }

// swamped reports whether a surge has hit the ceiling, and is queueing.
func (r *Route) swamped(c *routeStep) bool {
	return r.Limit == 0 && r.surging() && r.Cut() && (r.SlowFor > 0 || r.Baseline > c.Threshold && r.fullness(c) > 1)
}

// stuck reports whether the route has been slow for long enough to act. The first requests to
// finish are the fastest, so that takes most of a latency, and longer if a limit is at work already.
func (r *Route) stuck(c *routeStep) bool {
	if r.Quiet > 0 || r.Probing() || r.Draining || r.Limit == 0 && r.InFlight < few && c.mayProbe {
		return false
	}
	wait := max(slowSteps*c.dt, c.Threshold, stayed*r.Tail)
	if r.Limit > 0 {
		wait = max(wait, slowSteps*r.horizon(c), samples*min(2/r.Best, r.goal(c)+c.dt))
	}
	return r.SlowFor >= wait || c.mayProbe && r.doubtful(c)
}

// doubtful reports whether the baseline may be wrong. A high one may hide a queue that has taken
// the place of a trouble. One that is too low makes the limit squeeze the throughput.
func (r *Route) doubtful(c *routeStep) bool {
	if r.Baseline > c.Threshold && r.HeldFor > reprobe*max(r.goal(c), r.horizon(c)) {
		return true
	}
	held := r.Limit > 0 && r.CalmFor == 0 && !r.Yields && r.queueing(c)
	return held && r.Capacity+2*math.Sqrt(r.Best/r.span(c)) < stayed*r.Best
}
