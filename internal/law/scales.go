package law

import "math"

// How fast scales move, as factors per second.
const (
	pressureDecay = 0.7  // under a signal that is over: halves in 2 s
	fitDecay      = 0.75 // toward a fit: halves in 2.4 s
	regrowth      = 1.75 // tenfold in 4 s
	expansion     = 1.05 // above 1: doubles in 14 s
)

const (
	// shelter is how long a priority keeps its limits under pressure while a
	// lower one is still there to be cut, in seconds.
	shelter = 3
	// crowded is how far demand must exceed a share for limits to shrink. The gate
	// trims anything less.
	crowded = 1.1
	// generosity keeps a scale above an exact fit, so that no budget goes unused.
	generosity = 1.05
	// maxLeap is the most that one step multiplies a scale that leaves budget unused.
	maxLeap = 2
	// needMargin keeps rounding from leaving a scaled capacity just under the usual cost.
	needMargin = 1.01
)

// rescale moves each priority's scale until what passes its per-key limits
// fits its share. The gate holds the budget meanwhile, so a scale can afford to
// fall gently, and it rises at once when it leaves budget unused.
func (s *State) rescale(t *Target, pr pressure, in *Sample, dt float64) {
	var lower float64 // the demand of the priorities below
	for i := range Priorities {
		p := Priorities - 1 - i
		scale, f := s.Scales[p], s.Rates.Of(p)
		share := s.Shares[LightLane(p)]
		latest := in.Counts.Of(p).times(1 / dt)
		s.Lately[p] = Toward(s.Lately[p], latest.Admitted, Weight(dt, UsageMemory))
		switch {
		case pr.squeezed && (lower < trickle || pr.overFor >= shelter):
			scale *= math.Pow(pressureDecay, dt)
		case s.Budget > 0 && f.Demand() > crowded*share && latest.Demand() > share:
			scale = clamp(s.fit(p, in), scale*math.Pow(fitDecay, dt), max(scale, min(1, scale*math.Pow(regrowth, dt))))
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
		case !pr.known || pr.excused != "":
			scale = max(1, scale/math.Pow(expansion, dt))
		}
		if offered := in.Counts.Of(p).Offered(); offered > 0 && (s.Budget > 0 || pr.excused != "") {
			// Below this the usual request would not fit at all, whatever the budget.
			scale = max(scale, min(1, needMargin*in.Need[p]/offered))
		}
		s.Scales[p] = clamp(scale, t.MinScale, t.MaxScale)
		lower += f.Demand()
	}
}

// restoreScales undoes at once what a useless cut did to the per-key limits.
func (s *State) restoreScales() {
	for p, scale := range s.Scales {
		s.Scales[p] = max(scale, 1)
	}
}

// fit returns the scale at which the heavy keys' limits add up to their share. It is computed
// from what those keys are admitted, because a search by feedback would oscillate: saved-up
// tokens hide a scale that has gone too low.
func (s *State) fit(p Priority, in *Sample) float64 {
	admitted := in.Usage[p].Scale / in.Counts.Of(p).Offered()
	return generosity * admitted * s.Shares[LightLane(p)] / max(s.Lately[p], noRate)
}

// growth is the factor by which a scale may rise in dt. A share of 0 is unlimited.
func growth(f Flow, share, dt float64) float64 {
	steady := math.Pow(regrowth, dt)
	if share == 0 || f.Demand() == 0 {
		return steady
	}
	unused := generosity * share / f.Demand()
	if f.Limited > 0 {
		return clamp(unused, 1, maxLeap)
	}
	return clamp(unused, 1, steady)
}
