package law

// An Allowance enforces a limit on requests in flight until the next step. It describes a token bucket.
// Each daemon enforces its part of that bucket, so no check waits for the fleet's count.
type Allowance struct {
	Limit   float64 // the limit or the ceiling; 0 if there is neither
	Rate    float64
	Burst   float64 // 0 while a backlog drains, so that no token is saved up
	Room    float64 // how many more requests fit under the limit
	Reserve float64 // the rate kept for the first classes; see Split
	Floor   float64 // the rate that is admitted whatever happens
}

const (
	// maxBurst bounds the tokens that a held route saves up between its requests.
	maxBurst = 24
	// A throughput of busyRate requests a second is as good a guide to the next rate as the route's share.
	busyRate = 20
	// While another route is to blame, a spared route's limit is that of sparedRoom times its usual traffic.
	sparedRoom = 4
)

// allow gives each route of a cut its allowance.
//
// A route with under one request in flight cannot hold back by itself, and a hundred such routes would keep
// a backlog full. So in a long queue the held routes also slow down together, and so do the spared ones.
func (q *cut) allow(c *routeStep, routes []sampled) {
	blamed := sum(c, routes).blamed
	var pace [Held + 1]mean // for each state, the rate that would drain its backlog, over the rate it uses
	for _, r := range routes {
		share := q.shareOf(r.Route, c)
		r.Allowance = q.allowance(r.Route, c, share)
		used := max(r.Rates.Total().Demand(), r.Throughput)
		if blamed {
			used = max(used, sparedRoom*min(used, r.Usual))
		}
		if used > share || r.State == Held {
			used = share
		}
		weight, room := min(r.cost(c), c.Threshold), used*(r.cost(c)+q.Goal)-r.Expected()
		pace[r.State].add(weight*(used+room/r.horizon(c)), weight*used)
	}
	for _, r := range routes {
		a, share := &r.Allowance, q.shareOf(r.Route, c)
		switch k := 1.5 * pace[r.State].value(); {
		case c.observed: // the backlog never drains, so show the rate that would follow it
			a.Rate = share
		case q.Probe != nil && r.Rates.Total().Demand() > probeDepth*sparedBelow*share:
			a.Rate, a.Room, a.Burst = probeDepth*share, 0, probeDepth*a.Burst
		case k < 1 && q.long(c):
			a.Rate, a.Room, a.Burst = a.Rate*max(0, k), min(a.Room, 0), 0
		}
	}
}

// allowance applies Little's law. The rate replaces the requests that end, and closes the gap between the
// limit and the requests in flight.
func (q *cut) allowance(r *Route, c *routeStep, share float64) Allowance {
	limit := share * (r.cost(c) + q.Goal)
	ending := min(share, Toward(share, r.Throughput*(1+q.Growth), r.Throughput/(r.Throughput+busyRate)))
	a := Allowance{Limit: limit, Room: limit - r.Expected(), Burst: min(share*c.dt/2, maxBurst), Reserve: dropRatio * max(share, r.Usual/4)}
	if a.Rate = ending + a.Room/r.horizon(c); q.StandingFor == 0 { // an idle service has room for a few clumps
		a.Room = max(a.Room, min(surgeClumps*r.Clump, 2*max(limit, share*c.Threshold))-r.Expected())
	}
	return a
}
