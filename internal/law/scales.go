package law

import "math"

// How fast scales move, as factors per second.
const (
	decay     = 0.7  // halves in 2 s
	regrowth  = 1.75 // tenfold in 4 s
	expansion = 1.05 // above 1: doubles in 14 s
)

const (
	// When CPU or memory is over its threshold, a priority keeps its scale for gracePeriod seconds as long
	// as a lower priority has traffic to cut.
	gracePeriod = 3
	// headroom keeps a scale above an exact fit, so that no budget goes unused.
	headroom = 1.05
)

// rescale moves each priority's scale until the traffic that passes its per-key limits fits its share of
// the budget. The gate enforces the budget meanwhile, so a scale can fall gently. A scale that leaves
// budget unused rises at once.
func (s *State) rescale(t *Target, pr pressure, in *Sample) {
	dt, shares, probing := in.Seconds, Split(s.Budget, 0, &s.Rates), s.probing()
	var lower float64 // the demand of the priorities below
	for i := range Priorities {
		p := Priorities - 1 - i
		scale, share, f, latest := s.Scales[p], shares[LightClass(p)], s.Rates.Of(p), in.Counts.Of(p).times(1/dt)
		key := s.followKeys(p, in, probing)
		switch {
		case pr.shrinks(lower):
			scale *= math.Pow(decay, dt)
		case probing:
			// A probe admits less than the service can take, so the scale stays as it is.
		case s.Budget > 0 && f.Demand() > headroom*headroom*share && latest.Demand() > share:
			// The fit is computed from what the heavy keys are admitted. A search by feedback
			// would oscillate, as saved-up tokens hide a scale that has gone too low.
			fit := headroom * key.Scale * share / max(s.RecentRate[p], negligible)
			scale = clamp(fit, scale*math.Pow(decay, dt), max(scale, min(1, scale*math.Pow(regrowth, dt))))
		case pr.shrinkAll:
			// The priority is in its grace period, so its scale stays as it is.
		case scale < 1:
			scale = min(1, scale*growth(latest, share, dt))
		case s.Budget > 0 && latest.Limited > 0 && in.Counts.Total().Shed == 0:
			// Only the per-key limits are denying requests. They must grow, or the budget would look
			// unused and be lifted.
			scale *= growth(latest, share, dt)
		case s.Budget == 0 && pr.hasRoom:
			scale *= math.Pow(expansion, dt)
		case !pr.known || pr.tolerated != "":
			scale = max(1, scale/math.Pow(expansion, dt))
		}
		if s.Budget > 0 || pr.tolerated != "" {
			scale = max(scale, min(1, (1+tolerance)*key.Need)) // or the usual request would not fit at all
		}
		s.Scales[p] = clamp(scale, t.MinScale, t.MaxScale)
		lower += f.Demand()
	}
}

// shrinks reports whether a priority's scale must shrink regardless of its own traffic. It takes the
// demand of the lower priorities.
func (p pressure) shrinks(lower float64) bool {
	return p.shrinkAll && (lower < minTraffic || p.overFor >= gracePeriod || p.over == "")
}

// followKeys updates a priority's fair share, and returns its mean key; see Keys.
func (s *State) followKeys(p Priority, in *Sample, probing bool) (key Keys) {
	key.add(in.Keys[p], 1/max(in.Keys[p].Requests, negligible))
	s.RecentRate[p] = Toward(s.RecentRate[p], in.Counts.Of(p).Admitted/in.Seconds, Weight(in.Seconds, UsageMemory))
	if !probing || key.Usage > s.FairShare[p] {
		s.FairShare[p] = Toward(s.FairShare[p], key.Usage, max(key.Requests/2, Weight(in.Seconds, 1)))
	}
	return key
}

// probing reports whether a probe is holding some route back.
func (s *State) probing() bool {
	for _, r := range s.Routes {
		if r.Probing() && r.Rates.Total().Sheds() {
			return true
		}
	}
	return false
}

// growth is the factor by which a scale may rise in dt. A share of 0 is unlimited.
func growth(f Flow, share, dt float64) float64 {
	steady := math.Pow(regrowth, dt)
	if share == 0 || f.Demand() == 0 {
		return steady
	}
	if f.Limited > 0 {
		steady = 2
	}
	return clamp(headroom*share/f.Demand(), 1, steady)
}
