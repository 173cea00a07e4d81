package law

const (
	// laneFloor is the share of the budget that no lane can be denied.
	laneFloor = 0.02
	// A key is heavy when its usage exceeds heavyShare of the usage of the key behind the
	// average request.
	heavyShare = 0.6
	// heavyWeight moves State.HeavyAbove only halfway with each step, so that it does not
	// jitter.
	heavyWeight = 0.5
)

// share gives the budget to the lanes in order. A lane may take all that the
// ones before it left, which keeps its bursts from being shed; what it does not
// take goes on to the next.
func (s *State) share(in *Sample) {
	for p := range Priorities {
		if offered := in.Counts.Of(p).Offered(); offered > 0 {
			s.HeavyAbove[p] = Toward(s.HeavyAbove[p], heavyShare*in.Usage[p].Rate/offered, heavyWeight)
		}
	}
	s.Shares = Split(s.Budget, &s.Rates)
}

// Split returns each lane's share of a budget, given what the lanes ask for.
func Split(budget float64, rates *Flows) (shares [Lanes]float64) {
	floor, left := laneFloor*budget, budget
	for _, f := range rates {
		left -= min(floor, f.Demand())
	}
	for i, f := range rates {
		left += min(floor, f.Demand())
		shares[i] = max(left, floor)
		left -= min(shares[i], f.Demand())
	}
	return shares
}
