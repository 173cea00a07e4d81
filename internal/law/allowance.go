package law

// An Allowance enforces a limit on requests in flight until the next step. It describes a token bucket.
// Each daemon enforces its part of that bucket, so no check waits for the fleet's count.
type Allowance struct {
	Limit   float64 `json:"limit,omitempty"` // the limit or the ceiling; 0 if there is neither
	Rate    float64 `json:"rate,omitempty"`
	Burst   float64 `json:"burst,omitempty"`
	Room    float64 `json:"room,omitempty"`    // how many more requests fit under the limit
	Reserve float64 `json:"reserve,omitempty"` // the rate kept for the first classes; see Split
	AtFloor bool    `json:"at_floor,omitempty"`
}

// horizon returns the time allowed for bringing the requests in flight to the limit. It spans two reports,
// because a faster correction would overshoot.
func (r *Route) horizon(c *routeStep) float64 { return 2 * max(c.dt, r.Gap) }

// allow turns a limit into an allowance. The rate replaces the requests that end, and closes the gap
// between the limit and the requests in flight.
func (r *Route) allow(c *routeStep, limit, floor float64) {
	room, rate := limit-r.Expected(), r.Throughput
	if r.Limit > 0 || room < 0 {
		rate += room / r.horizon(c)
	}
	if r.Probing() {
		rate, room = min(rate, r.Probe.Rate), 0
	}
	r.Allowance = Allowance{
		Limit: limit, Rate: max(rate, floor), AtFloor: rate <= floor,
		Burst: min(r.Throughput*c.dt/2, ceilingBurst), Room: room, Reserve: dropRatio * r.Throughput,
	}
}

// Cut reports whether the route has a limit, or is shedding at its ceiling.
func (r *Route) Cut() bool {
	return r.Limit > 0 || r.Allowance.Limit > 0 && r.Rates.Total().Sheds() && r.Allowance.Room < r.Allowance.Limit/2
}
