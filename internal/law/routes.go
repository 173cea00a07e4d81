package law

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

// maxRoutes bounds the state. Further routes count as Other.
const maxRoutes = 128

// stepRoutes limits the requests in flight on each route, for a latency signal that is reported.
func (s *State) stepRoutes(t *Target, sig Signal, in *Sample) {
	c := &routeStep{Signal: sig, dt: in.Seconds, mayProbe: t.mayProbe(sig)}
	c.Percentile = cmp.Or(c.Percentile, 95)
	grouped := s.groupSamples(in, sig)
	ids := slices.Sorted(maps.Keys(s.Routes)) // sorted, so that sums round the same way on every daemon
	for _, id := range ids {
		c.throughput += max(s.Routes[id].Throughput, grouped[id].Ended/c.dt)
	}
	var routes []*Route
	for _, id := range ids {
		r, sample := s.Routes[id], grouped[id]
		r.observe(&sample, c)
		if r.Silence > staleAfter*freshFor(t, sig, r.Gap) || r.SinceReport > 5*longMemory {
			delete(s.Routes, id)
			continue
		}
		if !c.mayProbe {
			r.Probe = probe{}
			r.forgetBaseline()
		}
		if r.Probing() {
			r.measure(&sample, c, s.probedAlone(r))
		}
		r.trackSlow(c)
		r.trackDegraded(c)
		r.release(c, sample.Counts.Total(), slices.Min(s.Scales[:]) < 1)
		routes = append(routes, r)
	}
	setLimits(c, routes)
	s.allow(t, c, routes)
}

// groupSamples returns the sample of each route that the law follows. The law follows a route from its
// first report. Until then the route's requests count as Other, because their reports may lack tags.
func (s *State) groupSamples(in *Sample, sig Signal) map[RouteID]RouteSample {
	grouped := map[RouteID]RouteSample{}
	for _, id := range slices.Sorted(maps.Keys(in.Routes)) {
		sample := in.Routes[id]
		if s.Routes[id] == nil && (!sample.Reported() || len(s.Routes) >= maxRoutes) {
			id, sample.Name = Other, ""
		}
		if s.Routes[id] == nil && sample.Reported() {
			s.Routes[id] = new(Route)
		}
		if sample.Name != "" {
			s.Routes[id].Name = sample.Name
		}
		sum := grouped[id]
		sum.add(&sample, 1)
		grouped[id] = sum
	}
	// An HTTP probe waits in the service's queue, so its latency stands for that of the other requests.
	if reading := in.Readings[sig.Name]; reading.Weight > 0 && sig.Lag == 0 {
		if s.Routes[Other] == nil {
			s.Routes[Other] = new(Route)
		}
		sum := grouped[Other]
		sum.AddLatency(reading.Sum/reading.Weight, confirmReadings, sig.Threshold)
		sum.Failed += confirmReadings * reading.Failed / reading.Weight
		sum.Ended = max(s.Routes[Other].Throughput*in.Seconds, negligible)
		grouped[Other] = sum
	}
	return grouped
}

// probedAlone reports whether no route that r yields to has been probed since r was cut.
func (s *State) probedAlone(r *Route) bool {
	for _, o := range s.Routes {
		if r.yieldsTo(o) && o.SinceProbe < r.CutFor {
			return false
		}
	}
	return true
}

// shortestWait returns the shortest wait among the routes that need a cut, or are still draining in a
// probe. It also reports whether one of those routes needs a probe.
func shortestWait(c *routeStep, routes []*Route) (wait float64, probe bool) {
	wait = math.Inf(1)
	for _, r := range routes {
		needsCut := r.needsCut(c)
		if needsCut || r.surgingAtCeiling(c) || r.Probing() && r.InFlight > dropRatio*r.Probe.Start {
			wait = min(wait, r.Latency-r.Baseline)
		}
		probe = probe || c.mayProbe && needsCut && (r.Limit > 0 || !r.surging() || r.baselineInDoubt(c))
	}
	return wait, probe
}

// setLimits cuts all slow routes together, because they may share one queue. It also adjusts the limits of
// the routes that are already cut. A surge explains why a route is slow, so a surging route is probed only
// if it is too new to have a baseline, or along with other routes.
func setLimits(c *routeStep, routes []*Route) {
	slack := 1 / float64(len(routes))
	wait, probeAll := shortestWait(c, routes)
	for _, r := range routes {
		r.YieldedTo = !r.surging() && slices.ContainsFunc(routes, func(o *Route) bool { return o.Limit > 1 && o.yieldsTo(r) })
		first, waitsToo := r.Limit == 0, r.Latency-r.Baseline > max(wait, c.Threshold)/2 && r.Expected() >= 1
		switch {
		case r.Probing():
		case r.protected(routes):
			r.Limit, r.Yields = 0, false
		case first && (r.needsCut(c) || r.surgingAtCeiling(c) || waitsToo), !first && probeAll:
			r.beginLimit(c, slack)
			if c.mayProbe && (probeAll || !r.surging() || r.Age < minSamples*r.Latency) {
				r.beginProbe(first)
			}
		case !first:
			r.adjustLimit(c, routes, slack)
		}
	}
}

// allow gives each route its allowance. The routes share the target's floor by their demand.
func (s *State) allow(t *Target, c *routeStep, routes []*Route) {
	backlogged, cutting := 0, false
	for _, r := range routes {
		if r.backlogged(c) {
			backlogged++
		}
		cutting = cutting || r.Limit > 0
	}
	total := max(s.Rates.Total().Demand(), negligible)
	for _, r := range routes {
		floor := t.MinBudget * r.Rates.Total().Demand() / total
		if c.KeepCuts {
			floor = max(floor, floorShare*r.Usual)
		}
		switch {
		case r.Limit > 0:
			r.allow(c, r.Limit, floor)
		case s.Clock <= 2*c.Threshold && !cutting, r.Silence > freshFor(t, c.Signal, r.Gap):
			r.Allowance = Allowance{} // too early for any request to be overdue, or reports have stopped
		case r.backlogged(c):
			r.allow(c, r.ceiling(c, backlogged-1), floor)
		default:
			r.allow(c, r.ceiling(c, backlogged), floor)
		}
	}
}

// routeBudget returns the cost per second that the routes' allowances add up to, or 0 if no
// route is cut. It also reports whether every cut route is at its floor.
func (s *State) routeBudget() (budget float64, atFloor bool) {
	var allowed, demand float64
	cut, atFloor := false, true
	for _, id := range slices.Sorted(maps.Keys(s.Routes)) {
		r := s.Routes[id]
		wanted := r.Rates.Total().Demand()
		demand += wanted
		if r.Cut() {
			wanted, cut, atFloor = r.Allowance.Rate, true, atFloor && r.Allowance.AtFloor
		}
		allowed += wanted
	}
	if !cut || demand == 0 {
		return 0, false
	}
	return allowed * s.Rates.Total().Demand() / demand, atFloor
}
