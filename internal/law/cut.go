package law

import "math"

// A cut holds one queue short, by limiting the routes that wait in it.
type cut struct {
	ID    int     `json:"id"`
	Age   float64 `json:"age"`
	Level float64 `json:"level"` // see claim; 0 until the cut's first step
	Rank  float64 `json:"rank"`  // the lowest priority among its routes
	queue

	Throughput float64 `json:"throughput"` // over about a second
	Capacity   float64 `json:"capacity"`   // the highest such throughput
	Growth     float64 `json:"growth"`     // the share by which the level is growing each round trip

	StandingFor  float64 `json:"standing_for"`  // how long there has been a queue at every step
	AdmittingFor float64 `json:"admitting_for"` // how long it has not been draining a backlog
	RoomFor      float64 `json:"room_for"`      // how long it has shed requests without a queue
	NeededFor    float64 `json:"needed_for"`    // how long it has shed requests with one
	UnneededFor  float64 `json:"unneeded_for"`  // how long it has shed nothing

	Doubts doubts `json:"doubts"`
	Probe  *probe `json:"probe,omitempty"`
}

// totals sums up one step of a cut's routes.
type totals struct {
	throughput, admitted, demand float64 // rates
	inFlight                     float64
	held, limit                  float64 // the requests in flight on the Held routes, and their limits
	late, ended                  float64 // of the Held routes' requests in this step
	backlog                      float64 // the wait that the requests in flight imply
	silence                      float64 // the time since any route with traffic was reported
	shed                         bool    // in this step, or lately on a Held route
	blamed                       bool    // some route is in a surge, or its requests take far longer than they did
}

func sum(c *routeStep, routes []sampled) totals {
	t := totals{silence: math.Inf(1)}
	var backlog mean
	for _, r := range routes {
		rates, w := r.Rates.Total(), r.precision(c)
		t.throughput, t.admitted, t.inFlight = t.throughput+r.Throughput, t.admitted+rates.Admitted, t.inFlight+r.Expected()
		t.demand += rates.Demand()
		backlog.add(w*(r.Expected()-r.Throughput*r.cost(c)), w*r.Throughput)
		t.shed = t.shed || r.in.Counts.Total().Shed > 0 || r.State == Held && rates.Shed > 0.1*rates.Offered()
		t.blamed = t.blamed || r.surging() || r.Cost > 2*r.lateAfter(c.Signal)
		if rates.Offered() > 0 {
			t.silence = min(t.silence, r.SinceReport)
		}
		if r.State == Held {
			t.held, t.limit = t.held+r.Expected(), t.limit+r.Allowance.Limit
		}
		if r.State == Held && r.Cost <= 2*r.Baseline.Mean() {
			t.late, t.ended = t.late+r.in.Late-1.5*r.LateShare*r.in.Latency.Count, t.ended+r.in.Latency.Count
		}
	}
	t.backlog = backlog.value()
	return t
}

const (
	// A cut outlasts its need by lingerRatio times as long as it was needed, up to maxLinger seconds. So it
	// is ready for the next wave, and a wrong verdict ends at once.
	lingerRatio, maxLinger = 8, 30
	// A cut ends once its routes have not been reported for maxSilence seconds more than its wait.
	maxSilence = 7
	// An observed cut changes nothing, so it cannot be tested. It ends after observedFor seconds, and needs
	// new evidence.
	observedFor = 30
)

// step records one sample and moves the level. It reports whether the cut goes on.
func (q *cut) step(c *routeStep, routes []sampled) (goesOn bool) {
	if len(routes) == 0 {
		return false
	}
	q.measure(c, routes)
	t := sum(c, routes)
	q.track(c, &t)
	if q.Probe == nil && (t.silence == 0 || q.Level == 0) {
		q.adjust(c, routes, &t)
	}
	if q.Doubts.track(q, c, &t); c.mayProbe && q.test(c, routes, &t) == noQueue {
		return false
	}
	heard := t.silence < maxSilence+q.Wait || math.IsInf(t.silence, 1) && !q.long(c)
	return heard && q.UnneededFor <= min(c.dt+lingerRatio*q.NeededFor, maxLinger) && (!c.observed || q.Age < observedFor)
}

// track keeps the cut's clocks.
func (q *cut) track(c *routeStep, t *totals) {
	q.Age += c.dt
	// A mean hides a queue that only some requests wait in, as behind a cache. So late requests count too.
	standing := q.Wait > q.Goal/2 && (t.backlog >= q.Goal/4 || q.long(c)) || t.late > c.allowedLate()*t.ended
	q.StandingFor = lasted(q.StandingFor, standing, c.dt)
	q.AdmittingFor = lasted(q.AdmittingFor, t.admitted >= t.throughput/2, c.dt)
	q.UnneededFor = lasted(q.UnneededFor, !t.shed && !q.long(c), c.dt)
	switch {
	case t.shed && q.long(c): // a burst gives a long queue too, so this counts for less
		q.NeededFor += c.dt / 4
	case t.shed && q.StandingFor > c.dt:
		q.NeededFor += c.dt
	}
	q.Throughput = Toward(q.Throughput, t.throughput, max(Weight(c.dt, 1), c.dt/q.Age))
	if q.Capacity = max(q.Capacity, q.Throughput); q.UnneededFor > 0 || q.Wait < q.Goal/4 && q.Probe == nil {
		q.Capacity = Toward(q.Capacity, q.Throughput, Weight(c.dt, 1)) // the baselines can be reached, so they are not too low
	}
}

// includes reports whether a route should join the cut. A route that has shown nothing yet joins if most
// traffic waits, or if it could be the cause.
func (q *cut) includes(r *Route, c *routeStep) bool {
	suspect := r.surging() || r.State == New && r.Expected() >= 1
	return (r.waits(c) || suspect || q.Widespread) && !q.excludes(r, c)
}

func (r *Route) waits(c *routeStep) bool { return r.Lateness > 0.5 || r.overdue(c) >= 1 }

// excludes reports whether a route answers too fast to be in the queue.
func (q *cut) excludes(r *Route, c *routeStep) bool {
	return q.long(c) && r.SinceReport == 0 && r.Recent.Count >= 1 && r.Latency() < q.Wait/3 && r.Lateness == 0 && r.overdue(c) < 1
}
