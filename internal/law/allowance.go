package law

// An Allowance is how a limit on requests in flight is put in force until the next step: as a
// token bucket that each daemon takes its part of. So no check waits for the fleet's count.
type Allowance struct {
	Limit   float64 `json:"limit,omitempty"` // the limit or the ceiling; 0 if there is neither
	Rate    float64 `json:"rate,omitempty"`
	Burst   float64 `json:"burst,omitempty"`
	Room    float64 `json:"room,omitempty"`    // how many more requests fit under the limit
	Reserve float64 `json:"reserve,omitempty"` // the rate kept for the first lanes; see Split
	AtFloor bool    `json:"at_floor,omitempty"`
}

// horizon returns the time in which the requests in flight are brought to the limit. In less than
// two reports, they would overshoot it.
func (r *Route) horizon(c *routeStep) float64 { return 2 * max(c.dt, r.Gap) }

// allow turns a limit into an allowance: what leaves may be replaced, and the gap is closed.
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
		Burst: min(r.Throughput*c.dt/2, burst), Room: room, Reserve: stayed * r.Throughput,
	}
}

// Cut reports whether the route is being held back, by its limit or at its ceiling.
func (r *Route) Cut() bool {
	return r.Limit > 0 || r.Allowance.Limit > 0 && r.Rates.Total().Sheds() && r.Allowance.Room < r.Allowance.Limit/2
}
