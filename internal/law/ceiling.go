package law

const (
	// A ceiling leaves room for hangSeconds of the route's usual traffic, on top of the requests that are not
	// yet due. So a pause, or a dependency that slows by a second or two, is not refused.
	hangSeconds = 3
	// In a surge it leaves room for only surgeSeconds, because more would take long to drain.
	surgeSeconds = 1.25
	// It always leaves room for minCeiling requests, and for a second of the whole service's traffic.
	minCeiling = 100
)

// ceiling returns the allowance of a route that is in no cut. It stops only a hang, or the first moments
// of a flood.
func (r *Route) ceiling(c *routeStep) Allowance {
	if r.State == New || r.Baseline.Count == 0 {
		return Allowance{}
	}
	notDue := r.Rates.Total().Demand() * (r.Baseline.Mean() + r.deviation())
	burst := max(minCeiling, c.usual, r.Usual*max(surgeSeconds, 2*c.Threshold, 2*c.dt))
	limit := notDue + burst
	if !r.surging() && !r.atCeiling() {
		limit = notDue + max(burst, r.Usual*max(hangSeconds, 5*c.Threshold, 4*c.dt))
	}
	room := min(limit-r.Expected(), notDue+burst)
	return Allowance{Limit: limit, Rate: max(0, r.Throughput+min(0, room)/r.horizon(c)), Room: room, Reserve: dropRatio * r.Throughput}
}

func (r *Route) atCeiling() bool {
	return r.CutID == 0 && r.Allowance.Limit > 0 && r.Rates.Total().Sheds() && r.Allowance.Room < r.Allowance.Limit/2
}
