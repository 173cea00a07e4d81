package law

import (
	"cmp"
	"math"
	"slices"
)

// A claim says how many requests some routes may have in service at each level. From usualLevel up, a
// route keeps its usual load, and the level is how many more it may have. So the routes that have grown the
// most are held first, and cheap requests go before expensive ones. Under usualLevel, the usual load
// shrinks too.
type claim struct{ usual, extra float64 }

const (
	usualLevel = 0.02
	// usualRoom is the factor on a route's usual load that leaves room for chance.
	usualRoom = 1.3
	// A route's claim is priorityRatio times that of a route whose priority is one lower.
	priorityRatio = 8
	// maxGrowth bounds slowStart. A higher bound would find spare capacity sooner, but overshoot it further.
	maxGrowth = 0.3
	// The level follows the throughput of about levelSamples requests.
	levelSamples = 20
)

func (c claim) at(level float64) float64 { return c.usual*min(1, level/usualLevel) + c.extra*level }

func (c claim) levelFor(load float64) float64 {
	load = max(load, tolerance)
	return max(load/(c.usual/usualLevel+c.extra), (load-c.usual)/c.extra)
}

func (q *cut) claimOf(r *Route) claim {
	rank := math.Pow(priorityRatio, max(0, q.Rank-r.Rates.priority()))
	return claim{rank * usualRoom * r.UsualLoad, rank}
}

// shareOf returns the rate that a route may have.
func (q *cut) shareOf(r *Route, c *routeStep) float64 { return q.claimOf(r).at(q.Level) / r.cost(c) }

// service describes the routes that ask for more than they get.
type service struct {
	claim
	load      float64 // the requests that they can have in service, judging by the throughput
	asked     float64 // the requests that they would have in service
	rate      float64
	roundTrip float64 // how long a change takes to show on them
}

// served divides the service's throughput among the routes, starting with those that ask for the most.
func (q *cut) served(c *routeStep, routes []sampled) (s service) {
	// A spared route gets all that it asks for, so its backlog is not there for the others. A slow route's
	// time may hold no worker, so it counts for less.
	owed := func(r *Route) float64 {
		rates, slowness := r.Rates.Total(), r.cost(c)/c.Threshold
		return (rates.Admitted + rates.Shed - r.Throughput) * r.cost(c) / (1 + slowness*slowness)
	}
	q.Rank = 0
	for _, r := range routes {
		q.Rank, s.load = max(q.Rank, r.Rates.priority()), s.load-owed(r.Route)
	}
	type asking struct {
		*Route
		level float64
	}
	asks := make([]asking, len(routes))
	for i, r := range routes {
		asks[i] = asking{r.Route, q.claimOf(r.Route).levelFor(r.Rates.Total().Demand() * r.cost(c))}
	}
	slices.SortStableFunc(asks, func(a, b asking) int { return cmp.Compare(b.level, a.level) })
	var trip mean
	for _, r := range asks {
		if s.extra > 0 && r.level <= s.levelFor(s.load) {
			break
		}
		own, rate := q.claimOf(r.Route), r.Throughput*(1-r.Abandoned/2)+tolerance
		s.usual, s.extra, s.load = s.usual+own.usual, s.extra+own.extra, s.load+owed(r.Route)+rate*r.cost(c)
		s.asked += r.Rates.Total().Demand() * r.cost(c)
		trip.add(rate*max(r.horizon(c), r.cost(c)), rate)
	}
	s.rate, s.roundTrip = trip.Count, trip.value()
	return s
}

// adjust moves the level. With a standing queue the service is fully busy, so the level follows the
// throughput. Without one, the only way to find more capacity is to admit more.
func (q *cut) adjust(c *routeStep, routes []sampled, t *totals) {
	s := q.served(c, routes)
	load, span := s.at(q.Level), levelSamples/s.rate
	rise, fall := Weight(c.dt, max(c.dt, span)), Weight(c.dt, max(2*c.Threshold, min(max(s.roundTrip, span), 2)))
	served := min(s.load, 2*load+1)
	ownWait := q.AdmittingFor > q.Wait // the requests that end now were admitted under this level
	q.Growth = 0
	switch {
	case q.Level == 0:
		load = s.load
	case q.StandingFor >= confirmReadings*c.dt || q.long(c):
		if q.AdmittingFor > 0 && q.long(c) {
			rise = 0
		}
		load, q.RoomFor = follow(load, served, rise, fall), 0
		if ownWait && q.Wait > q.Goal { // the held routes may be slow, and feel little of the wait that they cause
			load *= math.Pow(min((q.Wait+2*c.dt)/(q.Goal+2*c.dt), 4), -0.6*c.dt/max(q.Wait, min(s.roundTrip, 2)))
		}
	case q.StandingFor > 0 && q.Wait > q.Goal:
		q.RoomFor = 0
	case q.StandingFor == 0 && t.shed && load < sparedRoom*s.asked+minSamples:
		q.RoomFor += c.dt
		q.Growth = min(max(1, q.Goal/s.roundTrip/4/tolerance)*slowStart(q.RoomFor/s.roundTrip), maxGrowth)
		load = follow(load, served, rise, 0) * math.Pow(1+q.Growth, c.dt/s.roundTrip)
	}
	floor := 0.0
	if t.blamed && q.long(c) && !ownWait { // the others keep their usual load while the culprit's backlog drains
		floor = min(cmp.Or(q.Level, usualLevel), usualLevel)
	}
	q.Level = max(floor, s.levelFor(load))
}

// slowStart returns the share to admit on top of the throughput, after the given number of round trips
// without a queue.
func slowStart(roundTrips float64) float64 { return tolerance * math.Pow(2, min(roundTrips, 10)) }
