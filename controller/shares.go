package controller

import "math"

const (
	// laneFloor is the share of the budget that no lane can be denied.
	laneFloor = 0.02
	// A key is heavy from this share of the usage behind the average request.
	heavyShare = 0.6
)

// share gives the budget to the lanes in order. A lane may take all that the
// ones before it left, which keeps its bursts from being shed; what it does not
// take goes on to the next.
func (s *state) share(in *sample) {
	for p := range priorities {
		if offered := in.Counts.of(p).offered(); offered > 0 {
			s.HeavyAbove[p] = toward(s.HeavyAbove[p], heavyShare*in.Usage[p].Rate/offered, 0.5)
		}
	}
	floor, left := laneFloor*s.Budget, s.Budget
	for _, f := range s.Rates {
		left -= min(floor, f.demand())
	}
	for i, f := range s.Rates {
		left += min(floor, f.demand())
		s.Shares[i] = max(left, floor)
		left -= min(s.Shares[i], f.demand())
	}
}

// How fast scales move, as factors per second.
const (
	pressureDecay = 0.7 // halves in 2 s
	fitDecay      = 0.75
	regrowth      = 1.75 // tenfold in 4 s
	expansion     = 1.05 // above 1: doubles in 14 s

	// shelter is how long a priority keeps its limits under pressure while a
	// lower one is still there to be cut, in seconds.
	shelter = 3
)

// rescale moves each priority's scale until what passes its per-key limits
// fits its share. The gate holds the budget meanwhile, so a scale can afford to
// fall gently, and it rises at once when it leaves budget unused.
func (s *state) rescale(t *Target, pr pressure, in *sample, dt float64) {
	var lower float64 // the demand of the priorities below
	for i := range priorities {
		p := priorities - 1 - i
		scale, f := s.Scales[p], s.Rates.of(p)
		share := s.Shares[lightLane(p)]
		latest := in.Counts.of(p).times(1 / dt)
		s.Lately[p] = toward(s.Lately[p], latest.Admitted, weight(dt, usageMemory))
		switch {
		case pr.over && (lower < trickle || pr.overFor > shelter):
			scale *= math.Pow(pressureDecay, dt)
		case s.Budget > 0 && f.demand() > 1.1*share && latest.demand() > share:
			scale = clamp(s.fit(p, in), scale*math.Pow(fitDecay, dt), max(scale, min(1, scale*math.Pow(regrowth, dt))))
		case pr.over:
		case scale < 1:
			scale = min(1, scale*growth(latest, share, dt))
		case s.Budget > 0 && latest.Limited > 0 && in.Counts.total().Shed == 0:
			scale *= growth(latest, share, dt) // or the budget would look slack, and be lifted
		case s.Budget == 0 && pr.roomy:
			scale *= math.Pow(expansion, dt)
		case !pr.known:
			scale = max(1, scale/math.Pow(expansion, dt))
		}
		if offered := in.Counts.of(p).offered(); s.Budget > 0 && offered > 0 {
			// Below this the usual request would not fit at all, whatever the budget.
			scale = max(scale, min(1, 1.01*in.Need[p]/offered))
		}
		s.Scales[p] = clamp(scale, t.MinScale, t.MaxScale)
		lower += f.demand()
	}
}

// fit returns the scale at which the heavy keys' limits add up to their share.
//
// It is worked out from what those keys are admitted, because feeling for it
// would oscillate: saved-up tokens hide a scale that has gone too low. It is 5%
// generous, which leaves the last trim to the gate, and no budget unused.
func (s *state) fit(p Priority, in *sample) float64 {
	admitted := in.Usage[p].Scale / in.Counts.of(p).offered()
	return 1.05 * admitted * s.Shares[lightLane(p)] / max(s.Lately[p], 1e-9)
}

// growth is the factor by which a scale may rise in dt. A share of 0 is unlimited.
func growth(f flow, share, dt float64) float64 {
	steady := math.Pow(regrowth, dt)
	if share == 0 || f.demand() == 0 {
		return steady
	}
	unused := 1.05 * share / f.demand()
	if f.Limited > 0 {
		return clamp(unused, 1, 2)
	}
	return clamp(unused, 1, steady)
}
