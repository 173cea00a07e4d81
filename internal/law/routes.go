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
	sorted := s.sortOut(in, sig)
	ids := slices.Sorted(maps.Keys(s.Routes)) // in order, so that sums round alike everywhere
	for _, id := range ids {
		c.throughput += max(s.Routes[id].Throughput, sorted[id].Ended/c.dt)
	}
	var routes []*Route
	for _, id := range ids {
		r, sample := s.Routes[id], sorted[id]
		r.observe(&sample, c)
		if r.Silence > staleAfter*patienceFor(t, sig, r.Gap) || r.Quiet > 5*memory {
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
		r.watch(c)
		r.watchPercentile(c)
		r.release(c, sample.Counts.Total(), slices.Min(s.Scales[:]) < 1)
		routes = append(routes, r)
	}
	setLimits(c, routes)
	s.allow(t, c, routes)
}

// sortOut returns the sample of each route that the law follows. A route is followed from the
// first report of it. Until then its requests count as Other, as its reports may.
func (s *State) sortOut(in *Sample, sig Signal) map[RouteID]RouteSample {
	sorted := map[RouteID]RouteSample{}
	for _, id := range slices.Sorted(maps.Keys(in.Routes)) {
		sample := in.Routes[id]
		if s.Routes[id] == nil && (!sample.Heard() || len(s.Routes) >= maxRoutes) {
			id, sample.Name = Other, ""
		}
		if s.Routes[id] == nil && sample.Heard() {
			s.Routes[id] = new(Route)
		}
		if sample.Name != "" {
			s.Routes[id].Name = sample.Name
		}
		sum := sorted[id]
		sum.add(&sample, 1)
		sorted[id] = sum
	}
	// An HTTP probe that waits in the service's queue stands for the requests around it.
	if reading := in.Readings[sig.Name]; reading.Weight > 0 && sig.Lag == 0 {
		if s.Routes[Other] == nil {
			s.Routes[Other] = new(Route)
		}
		sum := sorted[Other]
		sum.AddLatency(reading.Sum/reading.Weight, confirmReadings, sig.Threshold)
		sum.Failed += confirmReadings * reading.Failed / reading.Weight
		sum.Ended = max(s.Routes[Other].Throughput*in.Seconds, negligible)
		sorted[Other] = sum
	}
	return sorted
}

// probedAlone reports whether no route that r gives way to has been probed since r was cut.
func (s *State) probedAlone(r *Route) bool {
	for _, o := range s.Routes {
		if r.givesWayTo(o) && o.Unprobed < r.CutFor {
			return false
		}
	}
	return true
}

// survey returns the shortest wait among the routes that are to be cut, or are still draining
// in a probe. It also reports whether one of them calls for a probe.
func survey(c *routeStep, routes []*Route) (wait float64, probe bool) {
	wait = math.Inf(1)
	for _, r := range routes {
		stuck := r.stuck(c)
		if stuck || r.swamped(c) || r.Probing() && r.InFlight > stayed*r.Probe.Start {
			wait = min(wait, r.Latency-r.Baseline)
		}
		probe = probe || c.mayProbe && stuck && (r.Limit > 0 || !r.surging() || r.doubtful(c))
	}
	return wait, probe
}

// setLimits cuts all slow routes together, as they may share one queue, and steers those that
// are cut. A surge needs no probe to explain it, unless the route is too new to have a baseline.
func setLimits(c *routeStep, routes []*Route) {
	share := 1 / float64(len(routes))
	wait, probeAll := survey(c, routes)
	for _, r := range routes {
		r.Favoured = !r.surging() && slices.ContainsFunc(routes, func(o *Route) bool { return o.Limit > 1 && o.givesWayTo(r) })
		first, waitsToo := r.Limit == 0, r.Latency-r.Baseline > max(wait, c.Threshold)/2 && r.Expected() >= 1
		switch {
		case r.Probing():
		case r.sheltered(routes):
			r.Limit, r.Yields = 0, false
		case first && (r.stuck(c) || r.swamped(c) || waitsToo), !first && probeAll:
			r.cut(c, share)
			if c.mayProbe && (probeAll || !r.surging() || r.Age < samples*r.Latency) {
				r.beginProbe(first)
			}
		case !first:
			r.steer(c, routes, share)
		}
	}
}

// allow gives each route its allowance. The routes share the target's floor by their demand.
func (s *State) allow(t *Target, c *routeStep, routes []*Route) {
	behind, cutting := 0, false
	for _, r := range routes {
		if r.behind(c) {
			behind++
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
		case s.Clock <= 2*c.Threshold && !cutting, r.Silence > patienceFor(t, c.Signal, r.Gap):
			r.Allowance = Allowance{} // nothing can be overdue yet, or nothing is known
		case r.behind(c):
			r.allow(c, r.ceiling(c, behind-1), floor)
		default:
			r.allow(c, r.ceiling(c, behind), floor)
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
