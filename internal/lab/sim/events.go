package sim

import "math"

// An Event is something that happens to a generated service.
type Event struct {
	Name string
	// Overload says that the service cannot answer every request afterwards.
	Overload bool
	steps    []func(*generated)
}

func harmless(name string, steps ...func(*generated)) Event { return Event{name, false, steps} }
func overload(name string, steps ...func(*generated)) Event { return Event{name, true, steps} }

// Events lists all events. A name with a comma is an earlier event on another kind of service.
var Events = []Event{
	harmless("steady"),
	harmless("start", coldStart),
	harmless("pause", pause),
	harmless("popular-route", popularRoute),
	harmless("new-slow-route", newSlowRoute),
	harmless("busier", busier),
	harmless("slow-dependency", slowerDependency),
	overload("flood-all", floodAll),
	overload("lost-capacity", lostCapacity),
	overload("flood-route", floodRoute),
	overload("slow-query", slowQuery),
	overload("own-pool", ownPool),

	harmless("steady,proxy", proxied),
	harmless("steady,drift", drifting),
	harmless("cold-cache", coldCache),
	harmless("slow-dependency,proxy", slowerDependency, proxied),
	overload("flood-all,proxy", floodAll, proxied),
	overload("flood-all,start", floodAll, coldStart),
	overload("flood-all,thrash", floodAll, thrashes),
	overload("flood-route,proxy", floodRoute, proxied),
	overload("flood-route,cache", floodRoute, cached),
	overload("second-pool", secondPool),
	overload("two-pools", twoPools),
	overload("ramp", ramp),
}

func coldStart(s *generated) { s.history = 0 }
func pause(s *generated)     { s.pause = s.between(0.5, 2) }
func proxied(s *generated)   { s.proxied = true }
func thrashes(s *generated)  { s.thrash = 10 * float64(s.workers) }

func popularRoute(s *generated) {
	s.one.after.rate += min((0.7*float64(s.workers)-s.busy)/s.one.after.work, 2*s.total)
}

func newSlowRoute(s *generated) {
	s.endpoints = append(s.endpoints, endpoint{after: load{s.total * s.between(0.03, 0.3), 0.001, s.between(0.5, 5)}, clump: 1})
}

func busier(s *generated) { s.each(func(_ int, e *endpoint) { e.after.rate *= 0.7 * s.room() }) }

// slowerDependency delays the busiest route, and a third of the others.
func slowerDependency(s *generated) {
	wait := s.between(0.3, 2)
	s.each(func(i int, e *endpoint) {
		if i == 0 || s.random.IntN(3) == 0 {
			e.after.wait += wait
		}
	})
}

func floodAll(s *generated) {
	times := s.between(1.5, 5)
	s.each(func(_ int, e *endpoint) { e.after.rate *= times * s.room() })
	s.possible = 1 / times
}

func lostCapacity(s *generated) {
	times := s.between(1.3, 3)
	s.each(func(_ int, e *endpoint) { e.after.work *= times * s.room() })
	s.possible = 1 / times
}

func floodRoute(s *generated) {
	s.one.unscored, s.one.after.work = true, max(s.one.after.work, 0.02)
	s.one.after.rate += s.between(1.5, 5) * float64(s.workers) / s.one.after.work
}

// slowQuery makes one busy route's requests hold their workers for so long that they need all of them.
func slowQuery(s *generated) {
	one := &s.endpoints[s.random.IntN(min(len(s.endpoints), 8))]
	one.unscored, one.after.work = true, s.between(1.2, 3)*float64(s.workers)/one.after.rate
}

// ownPool floods a route that has a few workers of its own.
func ownPool(s *generated) {
	work := s.between(0.05, 0.4)
	s.one.floodPool(2+s.random.IntN(3), work)
	s.scorePools()
}

// twoPools floods two such routes at once.
func twoPools(s *generated) {
	s.endpoints[1].floodPool(2+s.random.IntN(3), s.between(0.05, 0.4))
	s.endpoints[3].floodPool(5+s.random.IntN(12), s.between(0.05, 0.4))
	s.scorePools()
}

func (e *endpoint) floodPool(workers int, work float64) {
	capacity := float64(workers) / work
	e.workers, e.before, e.after = workers, load{min(e.before.rate, 0.3*capacity), work, 0}, load{3 * capacity, work, 0}
}

func (s *generated) scorePools() {
	s.each(func(_ int, e *endpoint) { e.unscored = e.workers == 0 })
	s.possible = 1.0 / 3
}

// secondPool moves every other route to a second pool of the same size, and floods one of those.
func secondPool(s *generated) {
	s.one = &s.endpoints[1]
	floodRoute(s)
	s.each(func(i int, e *endpoint) { e.workers = i % 2 * s.workers })
}

// drifting lets each route's traffic swing by half, with a period of its own.
func drifting(s *generated) {
	s.each(func(_ int, e *endpoint) {
		period, phase := s.between(10, 120), s.random.Float64()
		e.drift = func(at float64) float64 { return 1 + 0.5*math.Sin(2*math.Pi*(at/period+phase)) }
	})
}

// cached lets a cache answer most requests of half the routes, on top of those that reach a worker.
func cached(s *generated) {
	s.each(func(_ int, e *endpoint) {
		if s.random.IntN(2) == 0 {
			e.cached = s.between(0.5, 0.8)
			e.before.rate, e.after.rate = e.before.rate/(1-e.cached), e.after.rate/(1-e.cached)
		}
	})
}

// coldCache makes the misses of the cached routes wait for a slow store.
func coldCache(s *generated) {
	cached(s)
	wait := s.between(0.3, 2)
	s.each(func(_ int, e *endpoint) {
		if e.cached > 0 {
			e.after.wait += wait
		}
	})
}

// ramp raises all traffic steadily through the history, to 1.2 to 2 times the capacity at the event.
func ramp(s *generated) {
	times := s.between(1.2, 2)
	growth, history := times*s.room(), s.history
	s.each(func(_ int, e *endpoint) {
		e.drift = func(at float64) float64 { return math.Pow(growth, min(1, (at-idleSeconds)/history)) }
	})
	s.possible = 1 / times
}
