package law

import (
	"math"
	"slices"
)

const (
	// The ceiling is patience thresholds' worth of the usual traffic, with a burst that the routes share.
	patience, burst = 3, 24
	// The limit of a route that gives way changes each round trip by a factor from regain, when
	// the other route has no queue, to yield, when that queue is at its goal.
	regain, yield = 1.4, 0.6
	// A demand over nearly times the capacity is so near it that the limit will soon be needed again.
	nearly = 0.8
)

// ceiling returns the generous limit of a route that is not being cut. It stops a flood, a hang
// or thrashing before any latency shows them. Usual traffic is given twice as long as a surge,
// because a dependency that has turned slow looks like a hang until its answers come.
func (r *Route) ceiling(c *routeStep, othersBehind int) float64 {
	best := max(r.Best, r.Throughput)
	usual := r.Usual*patience*max(c.Threshold, c.dt) + min(r.Usual, 2*best)*2*max(r.Baseline, r.Tolerated)
	if r.surging() {
		usual /= 2
	}
	return math.Hypot(max(usual, best*(r.goal(c)+r.meanThreshold(c))), burst/float64(1+othersBehind))
}

// cut gives the route a limit. Its share is its part of one request, which lets a limit grow from nothing.
func (r *Route) cut(c *routeStep, share float64) {
	r.SlowFor, r.CalmFor, r.RoomFor, r.OverShare, r.Degraded = 0, 0, 0, 0, false
	r.Capacity, r.Best, r.Yields = r.Throughput, r.Throughput, false
	r.Limit = r.Throughput*r.goal(c) + share
}

// steer sets the limit of a route that is being cut, by Little's law.
func (r *Route) steer(c *routeStep, routes []*Route, share float64) {
	goal, roundTrip := r.goal(c)*r.favour(), max(r.horizon(c), r.Latency)
	if r.queueing(c) || r.Yields || r.CalmFor > 0 {
		r.RoomFor = 0
	} else {
		r.RoomFor += c.dt
		goal = max(goal, r.Latency+roundTrip*slowStart(r.RoomFor/roundTrip))
	}
	limit := r.Capacity * goal
	if r.CalmFor > 0 {
		limit = max(limit, r.Limit-share) // a lull says nothing of the capacity
	}
	r.Yields = false
	for _, other := range routes {
		if r.givesWayTo(other) { // the two may share a queue
			factor := Toward(regain, yield, clamp(other.fullness(c), 0, 1))
			limit = min(limit, r.Limit*math.Pow(factor, c.dt/roundTrip)-share)
			r.Yields = r.Yields || other.queueing(c)
		}
	}
	if r.Yields {
		r.Capacity = r.Throughput
	}
	r.Limit = max(limit, 0) + share
}

// givesWayTo reports whether another route is less to blame, or of a higher priority. To be less
// to blame it must have only its usual traffic, and be much cheaper or have no part in this route's surge.
func (r *Route) givesWayTo(o *Route) bool {
	known := o.Quiet < r.Latency && o.Rates.Total().Demand() > chance*r.Rates.Total().Demand()
	if r.outranks(o) || o.outranks(r) && o.Limit > 0 {
		return known && o.outranks(r)
	}
	cheaper := (o.Latency < r.Latency/2 || o.Baseline < r.Baseline/2) && o.Throughput > r.Throughput
	greedy := r.Throughput > surge*r.Usual || r.surging() && r.Throughput > surge*o.Throughput
	return known && (!o.surging() || o.Throughput <= surge*o.Usual) && (cheaper || greedy && !o.surging() && !o.outranks(r))
}

func (r *Route) outranks(o *Route) bool { return r.Rates.priority() < o.Rates.priority()-0.5 }

// sheltered reports whether a route of a lower priority is cut, is not slow, and can still give up
// more than this route is denied. That route's limit then controls any queue that they share.
func (r *Route) sheltered(routes []*Route) bool {
	return !r.surging() && r.SlowFor == 0 && slices.ContainsFunc(routes, func(o *Route) bool {
		return r.outranks(o) && o.Limit > 0 && o.SlowFor == 0 && o.Throughput > r.Rates.Total().Shed
	})
}

// favour returns the factor on the latency that a route may have. If another gives way to it, its
// wait is likely the other's doing, which no cut of its own would help.
func (r *Route) favour() float64 {
	if r.Favoured {
		return 2
	}
	return 1
}

// maxGrowth bounds slowStart. More would find spare capacity sooner, and overshoot it by more.
const maxGrowth = 0.5

// slowStart returns the share by which to admit more than the throughput, after so many round
// trips without a queue. Capacity that has come back can be found only by trying.
func slowStart(roundTrips float64) float64 {
	return min(chance*math.Pow(2, min(roundTrips, samples)), maxGrowth)
}

// release lifts a limit that has held nothing back for a while.
func (r *Route) release(c *routeStep, latest Flow, scaledDown bool) {
	demand := r.Rates.Total().Demand()
	near := demand > nearly*r.Capacity
	r.CutFor, r.CalmFor = r.CutFor+c.dt, r.CalmFor+c.dt
	if demand > r.Allowance.Rate || latest.Shed > 0 && (near || r.Probing()) || latest.Limited > 0 && scaledDown {
		r.CalmFor = 0
	}
	if r.Limit == 0 {
		r.CutFor = max(0, r.CutFor-2*c.dt)
	} else if r.CalmFor > max(c.Threshold, confirmReadings*r.goal(c), releaseAfter(r.CutFor, near)) {
		r.Limit, r.Yields, r.Probe = 0, false, probe{}
	}
}

// releaseAfter returns how long a cut must be needless before it ends. That grows with the time
// that it has lasted, so that a load near the capacity does not make it flap.
func releaseAfter(cutFor float64, near bool) float64 {
	if near {
		return min(cutFor, memory) / 2
	}
	return min(cutFor/10, 2)
}
