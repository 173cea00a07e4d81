package law

import (
	"math"
	"slices"
)

const (
	// The ceiling is the usual traffic that arrives in ceilingThresholds times the threshold. It also
	// allows a burst of ceilingBurst requests, which the backlogged routes share.
	ceilingThresholds, ceilingBurst = 3, 24
	// Each round trip, the limit of a yielding route is multiplied by a factor. The factor is yieldGrowth
	// when the other route has no queue, and falls to yieldDecay when that route is at its goal.
	yieldGrowth, yieldDecay = 1.4, 0.6
	// A demand over nearRatio times the capacity is near the capacity, so a lifted limit would soon be
	// needed again.
	nearRatio = 0.8
)

// ceiling returns the generous limit of a route that is not being cut. It stops a flood, a hang or
// thrashing before any latency shows them. The ceiling is twice as high at the usual traffic as in a
// surge, because a dependency that has turned slow looks like a hang until its answers arrive.
func (r *Route) ceiling(c *routeStep, othersBacklogged int) float64 {
	best := max(r.Peak, r.Throughput)
	usual := r.Usual*ceilingThresholds*max(c.Threshold, c.dt) + min(r.Usual, 2*best)*2*max(r.Baseline, r.ProbedBaseline)
	if r.surging() {
		usual /= 2
	}
	return math.Hypot(max(usual, best*(r.goal(c)+r.meanThreshold(c))), ceilingBurst/float64(1+othersBacklogged))
}

// beginLimit gives the route a limit. The slack is the route's part of one extra request, which lets a
// limit grow from zero.
func (r *Route) beginLimit(c *routeStep, slack float64) {
	r.SlowFor, r.UnneededFor, r.RoomFor, r.SteadySlowShare, r.Degraded = 0, 0, 0, 0, false
	r.Capacity, r.Peak, r.Yields = r.Throughput, r.Throughput, false
	r.Limit = r.Throughput*r.goal(c) + slack
}

// adjustLimit sets the limit of a route that is being cut, by Little's law.
func (r *Route) adjustLimit(c *routeStep, routes []*Route, slack float64) {
	goal, roundTrip := r.goal(c)*r.latencyFactor(), max(r.horizon(c), r.Latency)
	if r.queueing(c) || r.Yields || r.UnneededFor > 0 {
		r.RoomFor = 0
	} else {
		r.RoomFor += c.dt
		goal = max(goal, r.Latency+roundTrip*slowStart(r.RoomFor/roundTrip))
	}
	limit := r.Capacity * goal
	if r.UnneededFor > 0 {
		limit = max(limit, r.Limit-slack) // low demand says nothing about the capacity
	}
	r.Yields = false
	for _, other := range routes {
		if r.yieldsTo(other) { // the two may share a queue
			factor := Toward(yieldGrowth, yieldDecay, clamp(other.fullness(c), 0, 1))
			limit = min(limit, r.Limit*math.Pow(factor, c.dt/roundTrip)-slack)
			r.Yields = r.Yields || other.queueing(c)
		}
	}
	if r.Yields {
		r.Capacity = r.Throughput
	}
	r.Limit = max(limit, 0) + slack
}

// yieldsTo reports whether r should shrink its limit when o queues. Between priorities, r yields to a
// higher one that has a limit. Otherwise o must be at its usual traffic, and either o is much cheaper than
// r, or r is in a surge and o is not.
func (r *Route) yieldsTo(o *Route) bool {
	known := o.SinceReport < r.Latency && o.Rates.Total().Demand() > tolerance*r.Rates.Total().Demand()
	if r.outranks(o) || o.outranks(r) && o.Limit > 0 {
		return known && o.outranks(r)
	}
	cheaper := (o.Latency < r.Latency/2 || o.Baseline < r.Baseline/2) && o.Throughput > r.Throughput
	greedy := r.Throughput > surgeRatio*r.Usual || r.surging() && r.Throughput > surgeRatio*o.Throughput
	return known && (!o.surging() || o.Throughput <= surgeRatio*o.Usual) && (cheaper || greedy && !o.surging() && !o.outranks(r))
}

func (r *Route) outranks(o *Route) bool { return r.Rates.priority() < o.Rates.priority()-0.5 }

// protected reports whether the route needs no limit, because a route of a lower priority is cut in its
// place. That route must not be slow, and its throughput must exceed what this route sheds. Its limit then
// controls any queue that the two share.
func (r *Route) protected(routes []*Route) bool {
	return !r.surging() && r.SlowFor == 0 && slices.ContainsFunc(routes, func(o *Route) bool {
		return r.outranks(o) && o.Limit > 0 && o.SlowFor == 0 && o.Throughput > r.Rates.Total().Shed
	})
}

// latencyFactor returns the factor on the latency that the route may have. If another route yields to this
// one, that route probably causes the wait, and cutting this one would not help.
func (r *Route) latencyFactor() float64 {
	if r.YieldedTo {
		return 2
	}
	return 1
}

// maxGrowth bounds slowStart. A higher bound would find spare capacity sooner, but overshoot it further.
const maxGrowth = 0.5

// slowStart returns the share to admit on top of the throughput, after the given number of round trips
// without a queue. The only way to find out that capacity has returned is to admit more.
func slowStart(roundTrips float64) float64 {
	return min(tolerance*math.Pow(2, min(roundTrips, minSamples)), maxGrowth)
}

// release lifts a limit that has held nothing back for a while.
func (r *Route) release(c *routeStep, latest Flow, scaledDown bool) {
	demand := r.Rates.Total().Demand()
	near := demand > nearRatio*r.Capacity
	r.CutFor, r.UnneededFor = r.CutFor+c.dt, r.UnneededFor+c.dt
	if demand > r.Allowance.Rate || latest.Shed > 0 && (near || r.Probing()) || latest.Limited > 0 && scaledDown {
		r.UnneededFor = 0
	}
	if r.Limit == 0 {
		r.CutFor = max(0, r.CutFor-2*c.dt)
	} else if r.UnneededFor > max(c.Threshold, confirmReadings*r.goal(c), releaseAfter(r.CutFor, near)) {
		r.Limit, r.Yields, r.Probe = 0, false, probe{}
	}
}

// releaseAfter returns how long a cut must be unneeded before it ends. The longer the cut has lasted, the
// longer the wait, so that a load near the capacity does not turn the cut on and off.
func releaseAfter(cutFor float64, near bool) float64 {
	if near {
		return min(cutFor, longMemory) / 2
	}
	return min(cutFor/10, 2)
}
