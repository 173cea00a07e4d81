package law

import "math"

// How fast scales move, as factors per second.
const (
	decay     = 0.7  // halves in 2 s
	regrowth  = 1.75 // tenfold in 4 s
	expansion = 1.05 // above 1: doubles in 14 s
)

const (
	// shelter is for how many seconds CPU or memory spares a priority while a lower one has traffic.
	shelter = 3
	// generosity keeps a scale above an exact fit, so that no budget goes unused.
	generosity = 1.05
)

// rescale moves each priority's scale until what passes its per-key limits
// fits its share. The gate holds the budget meanwhile, so a scale can afford to
// fall gently, and it rises at once when it leaves budget unused.
func (s *State) rescale(t *Target, pr pressure, in *Sample) {
	dt, shares, probing := in.Seconds, Split(s.Budget, 0, &s.Rates), s.probing()
	var lower float64 // the demand of the priorities below
	for i := range Priorities {
		p := Priorities - 1 - i
		scale, share, f, latest := s.Scales[p], shares[LightLane(p)], s.Rates.Of(p), in.Counts.Of(p).times(1/dt)
		key := s.followKeys(p, in, probing)
		switch {
		case pr.shrinks(lower):
			scale *= math.Pow(decay, dt)
		case probing:
			// What a probe admits says nothing of what the keys can have.
		case s.Budget > 0 && f.Demand() > generosity*generosity*share && latest.Demand() > share:
			// The fit is computed from what the heavy keys are admitted. A search by feedback
			// would oscillate, as saved-up tokens hide a scale that has gone too low.
			fit := generosity * key.Scale * share / max(s.Lately[p], negligible)
			scale = clamp(fit, scale*math.Pow(decay, dt), max(scale, min(1, scale*math.Pow(regrowth, dt))))
		case pr.squeezed:
			// The priority is sheltered, so its scale stays as it is.
		case scale < 1:
			scale = min(1, scale*growth(latest, share, dt))
		case s.Budget > 0 && latest.Limited > 0 && in.Counts.Total().Shed == 0:
			// Per-key limits are all that deny. Let them grow, or the budget would look unused
			// and be lifted.
			scale *= growth(latest, share, dt)
		case s.Budget == 0 && pr.roomy:
			scale *= math.Pow(expansion, dt)
		case !pr.known || pr.tolerated != "":
			scale = max(1, scale/math.Pow(expansion, dt))
		}
		if s.Budget > 0 || pr.tolerated != "" {
			scale = max(scale, min(1, (1+chance)*key.Need)) // or the usual request would not fit at all
		}
		s.Scales[p] = clamp(scale, t.MinScale, t.MaxScale)
		lower += f.Demand()
	}
}

// shrinks reports whether a priority's scale shrinks whatever its traffic, given the demand of those below.
func (p pressure) shrinks(lower float64) bool {
	return p.squeezed && (lower < trickle || p.overFor >= shelter || p.over == "")
}

// followKeys follows a priority's fair share, and returns the key behind its average request.
func (s *State) followKeys(p Priority, in *Sample, probing bool) (key Keys) {
	key.add(in.Keys[p], 1/max(in.Keys[p].Requests, negligible))
	s.Lately[p] = Toward(s.Lately[p], in.Counts.Of(p).Admitted/in.Seconds, Weight(in.Seconds, UsageMemory))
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
	return clamp(generosity*share/f.Demand(), 1, steady)
}
