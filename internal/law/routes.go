package law

import (
	"cmp"
	"maps"
	"slices"
)

const (
	// MaxRoutes bounds the state. A further route takes the place of one that is idle, or counts as Other.
	MaxRoutes = 1024
	// A route is idle after idleAfter seconds without a report. Its habits are kept for forgetAfter.
	idleAfter, forgetAfter = 300, 4 * 24 * 3600
)

// Idle reports whether the route has not been heard of for minutes.
func (r *Route) Idle() bool { return r.SinceReport > idleAfter }

// stepRoutes is the law for a latency signal that is reported. Under a pin that sheds nothing, mayCut is false.
func (s *State) stepRoutes(t *Target, sig Signal, in *Sample, mayCut bool) {
	c := &routeStep{Signal: sig, dt: in.Seconds, mayProbe: t.mayProbe(sig), observed: t.Observe}
	c.Percentile = cmp.Or(c.Percentile, 95)
	routes := s.observeRoutes(c, s.groupSamples(in, sig))
	s.Cuts = slices.DeleteFunc(s.Cuts, func(q *cut) bool { return !q.step(c, members(routes, q.ID)) })

	overloaded := s.Watch.overloaded(c, members(routes, 0)) && mayCut
	open := s.openCut(c, routes, overloaded)
	for _, r := range routes {
		q := open
		if r.CutID != 0 {
			q = s.cutOf(r.Route)
		}
		r.advance(c, &s.Watch, q)
		s.learn(r, c)
	}
	if open != nil && open.Level == 0 {
		s.beginCut(c, open, members(routes, open.ID))
	}
	s.allow(t, c, routes)
}

// observeRoutes records the samples, and returns the routes that are not idle. They are sorted, so that sums
// round the same way on every daemon.
func (s *State) observeRoutes(c *routeStep, samples map[RouteID]*RouteSample) (routes []sampled) {
	var none RouteSample
	for _, id := range slices.Sorted(maps.Keys(s.Routes)) {
		switch r := s.Routes[id]; {
		case samples[id] != nil || !r.Idle():
			routes = append(routes, sampled{r, cmp.Or(samples[id], &none)})
			c.throughput, c.usual = c.throughput+max(r.Throughput, routes[len(routes)-1].in.Ended/c.dt), c.usual+r.Usual
		case r.SinceReport > forgetAfter:
			delete(s.Routes, id)
		default:
			*r = r.rested(r.SinceReport + c.dt)
		}
	}
	var ended, admitted, overdue float64
	reported := false
	for _, r := range routes {
		r.observe(r.in, c)
		ended, admitted, reported = ended+r.in.Ended, admitted+r.Rates.Total().Admitted, reported || r.in.Reported()
		if r.fast(c) {
			overdue += r.overdue(c)
		}
	}
	stalled := reported && ended <= 0.15*min(c.usual, admitted)*c.dt && (overdue >= 1 || s.StalledFor < c.dt+c.Threshold)
	if s.StalledFor = lasted(s.StalledFor, stalled, c.dt); overdue >= lateRequests {
		c.stalledFor = s.StalledFor
	}
	return routes
}

// rested returns a route with nothing but its habits.
func (r *Route) rested(sinceReport float64) Route {
	return Route{Name: r.Name, State: min(r.State, OnTime), Since: r.Since, Habits: r.Habits, Cost: r.Baseline.Mean(), flight: flight{SinceReport: sinceReport}}
}

func (r *Route) fast(c *routeStep) bool {
	return r.Baseline.Count > 0 && r.Baseline.Mean() < c.Threshold
}

// groupSamples returns the sample of each route that the law follows. The law follows a route from its
// first report. Until then the route's requests count as Other, because their reports may lack tags.
func (s *State) groupSamples(in *Sample, sig Signal) map[RouteID]*RouteSample {
	grouped := make(map[RouteID]*RouteSample, len(in.Routes))
	for _, id := range slices.Sorted(maps.Keys(in.Routes)) {
		sample := in.Routes[id]
		if s.Routes[id] == nil && (!sample.Reported() || !s.makeRoom()) {
			id, sample.Name = Other, ""
		}
		if s.Routes[id] == nil && sample.Reported() {
			s.Routes[id] = new(Route)
		}
		if sample.Name != "" {
			s.Routes[id].Name = sample.Name
		}
		if grouped[id] == nil {
			grouped[id] = &sample
		} else {
			sum := new(RouteSample)
			sum.add(grouped[id], 1)
			sum.add(&sample, 1)
			grouped[id] = sum
		}
	}
	// An HTTP probe waits in the service's queue, so its latency stands for that of the other requests.
	if reading := in.Readings[sig.Name]; reading.Weight > 0 && sig.Lag == 0 {
		s.Routes[Other], grouped[Other] = cmp.Or(s.Routes[Other], new(Route)), cmp.Or(grouped[Other], new(RouteSample))
		grouped[Other].AddLatency(reading.Sum/reading.Weight, confirmReadings, reading.Failed > reading.Weight/2, s.Routes[Other].Bounds(sig))
		grouped[Other].Ended = max(s.Routes[Other].Throughput*in.Seconds, negligible)
	}
	return grouped
}

// makeRoom reports whether there is room for one more route, if need be by dropping the one idle for longest.
func (s *State) makeRoom() bool {
	if len(s.Routes) < MaxRoutes {
		return true
	}
	oldest := slices.MaxFunc(slices.Collect(maps.Keys(s.Routes)), func(a, b RouteID) int {
		return cmp.Or(cmp.Compare(s.Routes[a].SinceReport, s.Routes[b].SinceReport), cmp.Compare(a, b))
	})
	if s.Routes[oldest].Idle() {
		delete(s.Routes, oldest)
	}
	return len(s.Routes) < MaxRoutes
}

// learn follows a route's habits, unless it may be queueing.
func (s *State) learn(r sampled, c *routeStep) {
	switch q := s.cutOf(r.Route); {
	case q == nil:
		if r.Baseline.Count == 0 && r.Lateness == 0 {
			r.firstBaseline(r.in, c, s.Watch.Rung)
		} else if r.State != Late && (s.Watch.Climbs == 0 || r.Lateness == 0) {
			r.learn(r.in, c, s.Watch.Rung > 0)
		}
		r.Cost = r.unqueued(c)
	case r.Baseline.Count == 0:
		r.firstBaseline(r.in, c, q.Wait)
	}
	r.lowerBaseline(c)
}

// allow gives each route its allowance. The routes share the target's floor by their demand.
func (s *State) allow(t *Target, c *routeStep, routes []sampled) {
	for _, q := range s.Cuts {
		q.allow(c, members(routes, q.ID))
	}
	total := max(s.Rates.Total().Demand(), negligible)
	s.ByRoutes = false
	for _, r := range routes {
		fresh := freshFor(t, c.Signal, r.Gap)
		s.ByRoutes = s.ByRoutes || r.Silence <= staleAfter*fresh
		switch {
		case r.CutID != 0:
		case r.Silence > staleAfter*fresh+4*r.lateAfter(c.Signal): // its requests will never be reported
			r.flight, r.Allowance = flight{SinceReport: r.SinceReport, Silence: r.Silence}, Allowance{}
		case r.Silence > fresh:
			r.Allowance = Allowance{}
		default:
			r.Allowance = r.ceiling(c)
		}
		if a := &r.Allowance; a.Limit > 0 {
			if a.Floor = t.MinBudget * r.Rates.Total().Demand() / total; c.KeepCuts {
				a.Floor = max(a.Floor, floorShare*r.Usual)
			}
			a.Rate = max(a.Rate, a.Floor)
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
			wanted, cut, atFloor = r.Allowance.Rate, true, atFloor && r.Allowance.Rate <= r.Allowance.Floor
		}
		allowed += wanted
	}
	if !cut || demand == 0 {
		return 0, false
	}
	return allowed * s.Rates.Total().Demand() / demand, atFloor
}
