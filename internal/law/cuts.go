package law

import "slices"

// members returns the routes in a cut, or for 0 those in none.
func members(routes []sampled, id int) []sampled {
	return slices.DeleteFunc(slices.Clone(routes), func(r sampled) bool { return r.CutID != id })
}

// cutOf returns the cut that a route is in, or nil.
func (s *State) cutOf(r *Route) *cut {
	for _, q := range s.Cuts {
		if q.ID == r.CutID {
			return q
		}
	}
	return nil
}

// openCut returns the cut that routes may join in this step, or nil.
//
// Two cuts on one queue would fight, and the wrong one could win. So new evidence is put down to a queue
// that is already known, unless that queue is short and another route has a surge of its own.
func (s *State) openCut(c *routeStep, routes []sampled, overloaded bool) (open *cut) {
	var waiting mean
	var late []sampled
	for _, r := range routes {
		waits := r.CutID != 0 || r.waits(c)
		if r.fast(c) {
			waiting.add(r.Usual*oneIf(waits), r.Usual)
		}
		if r.CutID == 0 && (waits || r.Lateness > 0) {
			late = append(late, r)
		}
	}
	surge := slices.ContainsFunc(late, func(r sampled) bool { return r.surging() })
	i := slices.IndexFunc(s.Cuts, func(q *cut) bool {
		return q.long(c) || overloaded && (!surge || q.Wait > q.Goal || q.Age < 2)
	})
	switch {
	case i >= 0:
		open = s.Cuts[i]
	case overloaded:
		s.LastCut++
		open, s.Watch = &cut{ID: s.LastCut}, watch{}
		open.measure(c, late)
	default:
		return nil
	}
	open.Widespread = waiting.value() > dropRatio
	return open
}

// beginCut sets the level of a new cut, now that its routes have joined.
func (s *State) beginCut(c *routeStep, q *cut, routes []sampled) {
	if len(routes) == 0 {
		return
	}
	t := sum(c, routes)
	q.track(c, &t)
	q.adjust(c, routes, &t)
	for _, r := range routes {
		r.advance(c, &s.Watch, q)
	}
	s.Cuts = append(s.Cuts, q)
}

// Probing reports whether a route is held by a probe.
func (s *State) Probing(r *Route) bool {
	q := s.cutOf(r)
	return r.State == Held && q != nil && q.Probe != nil
}

// Yields reports whether a route is held while others, which are spared, have lately been late in its queue.
func (s *State) Yields(r *Route) bool {
	for _, other := range s.Routes {
		if r.State == Held && other.State == Spared && other.CutID == r.CutID && other.Lateness >= lateRequests {
			return true
		}
	}
	return false
}

// queueing reports whether some route has a backlog, which may be why another signal is high.
func (s *State) queueing() bool {
	return s.Watch.Rung > 0 || slices.ContainsFunc(s.Cuts, func(q *cut) bool { return q.Wait > q.Goal || q.Probe != nil })
}
