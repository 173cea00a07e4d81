package law

import "math"

const (
	// A quantity has clearly fallen once it is under dropRatio times what it was.
	dropRatio = 0.7
	// A route is cut only after slowSteps slow steps in a row. The backlog of a GC pause is gone by then.
	slowSteps = 4
	// A high baseline is probed again once its route has shed requests for reprobeAfter times its goal.
	reprobeAfter = 40
	// A route is called degraded after it has been over the threshold for degradedAfter seconds.
	degradedAfter = 5
)

// trackSlow counts how long the route has been slow with a backlog that is not draining.
func (r *Route) trackSlow(c *routeStep) {
	slowAbove := max(r.meanThreshold(c), r.goal(c)/dropRatio)
	if r.Limit == 0 && !r.surging() { // so a slowdown that comes and goes costs only one probe
		slowAbove = max(slowAbove, 2*r.ProbedBaseline+r.meanThreshold(c)/2)
	}
	slowAbove *= r.latencyFactor()
	switch {
	case r.Latency <= slowAbove, r.Limit == 0 && (r.SlowShare <= c.allowedSlowShare() || r.Expected() < r.Throughput*slowAbove/2):
		r.SlowFor = 0
	case r.Limit == 0 || r.Allowance.Rate > nearRatio*r.Throughput: // a backlog that is draining may take its time
		r.SlowFor += c.dt
	}
}

// trackDegraded marks the route as degraded once it has been over the threshold for a while without a
// queue.
func (r *Route) trackDegraded(c *routeStep) {
	long := max(degradedAfter, minSamples*r.goal(c))
	switch {
	case r.SteadySlowShare <= c.allowedSlowShare()/2 || r.SinceReport > long:
		r.OverFor = 0
	case r.SteadySlowShare <= c.allowedSlowShare():
		r.OverFor = max(0, min(r.OverFor, long)-c.dt)
	default:
		r.OverFor += c.dt
	}
	r.Degraded = r.OverFor > long || r.Degraded && r.OverFor > 0
}

// allowedSlowShare returns the share of requests that may exceed the threshold.
func (c *routeStep) allowedSlowShare() float64 { return 1 - c.Percentile/100 }

// surgingAtCeiling reports whether a surge has reached the route's ceiling, and is queueing.
func (r *Route) surgingAtCeiling(c *routeStep) bool {
	return r.Limit == 0 && r.surging() && r.Cut() && (r.SlowFor > 0 || r.Baseline > c.Threshold && r.fullness(c) > 1)
}

// needsCut reports whether the route has been slow for long enough to act. The fastest requests end first,
// so the wait lasts most of one latency. It lasts longer if the route already has a limit.
func (r *Route) needsCut(c *routeStep) bool {
	if r.SinceReport > 0 || r.Probing() || r.Draining || r.Limit == 0 && r.InFlight < fewInFlight && c.mayProbe {
		return false
	}
	wait := max(slowSteps*c.dt, c.Threshold, dropRatio*r.WeightedLatency)
	if r.Limit > 0 {
		wait = max(wait, slowSteps*r.horizon(c), minSamples*min(2/r.Peak, r.goal(c)+c.dt))
	}
	return r.SlowFor >= wait || c.mayProbe && r.baselineInDoubt(c)
}

// baselineInDoubt reports whether the baseline may be wrong. A baseline is too high if a slow dependency
// has recovered and a queue has replaced its delay. A baseline that is too low shows as a limit that holds
// the throughput well under its peak.
func (r *Route) baselineInDoubt(c *routeStep) bool {
	if r.Baseline > c.Threshold && r.ShedFor > reprobeAfter*max(r.goal(c), r.horizon(c)) {
		return true
	}
	held := r.Limit > 0 && r.UnneededFor == 0 && !r.Yields && r.queueing(c)
	return held && r.Capacity+2*math.Sqrt(r.Peak/r.span(c)) < dropRatio*r.Peak
}
