package law

import (
	"math"
	"slices"
)

// A probe admits half of a cut's throughput, so any queue must drain. Once the requests in flight have
// stopped falling, the latency that remains is the baseline. That bounds the cost of a wrong verdict.
type probe struct {
	Routine    bool    `json:"routine"` // the baseline may be too high, so a short wait does not end the probe
	Age        float64 `json:"age"`
	InFlight   float64 `json:"in_flight"`  // when it began
	Throughput float64 `json:"throughput"` // likewise

	// A plateau is a time in which the requests in flight do not fall. Its first requests were admitted
	// before it, so they are left out of Measured.
	Plateau  float64 `json:"plateau"`
	Steady   float64 `json:"steady"` // the time on the plateau
	Measured float64 `json:"measured"`
	Wait     mean    `json:"wait"`
}

const (
	probeDepth = 0.5
	// A raised baseline is measured again once its route has been held for reprobeAfter latencies. A queue
	// may have taken the place of a dependency that has recovered.
	reprobeAfter = 40
	// nearlyAll is a share of requests. If this many fail, a cut denies nobody a good answer.
	nearlyAll = 0.9
	// A quantity has clearly fallen once it is under dropRatio times what it was.
	dropRatio = 0.7
	// Under fewInFlight requests in flight, a fall cannot be told from chance.
	fewInFlight = 5
)

// doubts are a cut's reasons to probe.
type doubts struct {
	StuckFor float64 `json:"stuck_for"` // how long the wait has stayed, though the backlog has gone
	HeldFor  float64 `json:"held_for"`  // how long routes have been held since the last probe
	Wait     float64 `json:"wait"`      // smoothed
	PeakWait float64 `json:"peak_wait"`
}

func (d *doubts) track(q *cut, c *routeStep, t *totals) {
	switch {
	case q.Wait < q.Goal/2 || t.held > 2*t.limit+fewInFlight && t.throughput > 2:
		d.StuckFor = 0
	case q.AdmittingFor > 0 || d.StuckFor > 0:
		d.StuckFor += c.dt
	}
	if t.shed && !q.long(c) {
		d.HeldFor += c.dt
	}
	d.Wait = Toward(d.Wait, q.Wait, Weight(c.dt, max(1, q.Wait)))
	d.PeakWait = max(d.PeakWait, d.Wait)
}

// tooLow reports whether the baselines may be too low: the cut lowers the throughput, and not the wait.
func (q *cut) tooLow(c *routeStep, t *totals) bool {
	starved := q.Throughput+math.Sqrt(q.Capacity) < dropRatio*q.Capacity
	if !t.blamed && q.Doubts.HeldFor > reprobeAfter*2*c.dt && t.admitted > nearlyAll*t.demand { // it may do so only slightly
		return true
	}
	return starved && q.Doubts.StuckFor > min(q.Wait, 1)+2*c.dt || q.long(c) && q.Doubts.StuckFor > 3+3*q.Wait
}

// tooHigh reports whether a busy route's baseline may hold a queue, because it is new or has been raised.
func (q *cut) tooHigh(r *Route, c *routeStep) bool {
	mean, due := r.Baseline.Mean(), math.Inf(1)
	if r.Settled < 5+5*mean {
		due = c.dt + r.Latency()
	} else if r.Normal > 0 {
		due = reprobeAfter * max(2*c.dt, r.Latency())
	}
	return q.Doubts.HeldFor > due && r.Throughput > q.Throughput/4 && mean > minGoal*c.Threshold
}

// A finding is what a step of a probe has shown.
type finding uint8

const (
	nothingYet finding = iota
	queued             // the wait has gone, so it was a queue
	flooded            // the backlog grows, so the capacity has fallen
	tooShallow         // the service is still fully busy
	measured           // the latencies are those without a queue
	noQueue            // and they are what they were, so there never was an overload
)

// test begins a probe if the cut is in doubt, and acts on what a probe finds.
func (q *cut) test(c *routeStep, routes []sampled, t *totals) finding {
	if q.Probe == nil {
		if routine := slices.ContainsFunc(routes, func(r sampled) bool { return q.tooHigh(r.Route, c) }); routine || q.tooLow(c, t) {
			q.beginProbe(c, routes, t, 1, routine)
		}
		return nothingYet
	}
	p, found := q.Probe, q.observeProbe(c, routes, t)
	switch found {
	case queued:
		q.Capacity, q.Doubts.HeldFor, q.Probe = p.Throughput, 0, nil
	case flooded:
		q.Probe = nil
	case tooShallow:
		q.beginProbe(c, routes, t, dropRatio, p.Routine)
	case measured, noQueue:
		q.endProbe(c, routes, t)
	case nothingYet:
	}
	return found
}

func (q *cut) beginProbe(c *routeStep, routes []sampled, t *totals, factor float64, routine bool) {
	s := q.served(c, routes)
	q.Level, q.Doubts.StuckFor = s.levelFor(min(s.load, factor*s.at(q.Level))), 0
	q.Probe = &probe{Routine: routine, InFlight: t.inFlight, Throughput: t.throughput, Plateau: t.inFlight}
}

func (q *cut) observeProbe(c *routeStep, routes []sampled, t *totals) finding {
	var held Latencies
	var abandoned mean
	var ended float64
	for _, r := range routes {
		if ended += r.in.Latency.Count; r.State == Held {
			held = held.plus(r.Recent)
		}
		abandoned.add(r.Abandoned*r.Recent.Count, r.Recent.Count)
	}
	p := q.Probe
	p.Age, p.Steady = p.Age+c.dt, p.Steady+c.dt
	few := t.inFlight <= fewInFlight || p.Throughput < 2
	fallen := p.Measured > 0 || (few || t.inFlight < 0.8*p.InFlight) && abandoned.value() < nearlyAll
	switch {
	case !p.Routine && q.Wait < q.Goal/2 && t.backlog < 1.5*q.Goal:
		return queued
	case t.inFlight > 1.3*p.InFlight+fewInFlight:
		return flooded
	case !fallen && p.Age > 2*max(held.weightedMean(), 2*c.dt):
		return tooShallow
	case !fallen || t.inFlight < 0.9*p.Plateau-math.Sqrt(p.Plateau)-1:
		p.Plateau, p.Steady, p.Measured, p.Wait = t.inFlight, 0, 0, mean{}
	case p.Measured > 0:
		p.Measured += c.dt
		p.Wait.add(ended*q.Wait, ended)
	case p.Steady >= min(4*q.Wait+c.dt, held.weightedMean()):
		p.Measured, q.All, q.Surging = negligible, gauge{}, gauge{}
		for _, r := range routes {
			r.Recent = r.Recent.times(tolerance * tolerance)
		}
	}
	if p.Wait.Count < minSamples*clamp(2*held.spread(), 1, 4) || p.Steady < max(2*c.dt, 1.3*held.weightedMean()) {
		return nothingYet
	}
	if p.Wait.value()*p.Wait.Count/p.Measured > 2*(p.Plateau+fewInFlight) { // by Little's law, these waited in an older queue
		p.Steady, p.Measured, p.Wait = 0, 0, mean{}
		return nothingYet
	}
	return q.verdict(few)
}

// verdict judges a plateau that has been measured.
func (q *cut) verdict(few bool) finding {
	switch p := q.Probe; {
	case !few && p.Wait.Count/p.Measured > 0.75*p.Throughput:
		return tooShallow
	case p.Wait.value() > 0.55*q.Doubts.PeakWait:
		return noQueue
	}
	return measured
}

// endProbe takes the measured latencies as the baselines, and returns to the throughput from before.
func (q *cut) endProbe(c *routeStep, routes []sampled, t *totals) {
	for _, r := range routes {
		if n := r.Recent.Count; n >= minSamples/2 || n >= 1 && r.Latency() > r.Baseline.Mean()+q.Wait/2 {
			r.rebase()
			r.Settled = math.MaxInt32 // a probe leaves no doubt
		}
	}
	s, before := q.served(c, routes), clamp(q.Capacity, q.Probe.Throughput, 3*q.Probe.Throughput)
	q.Level = s.levelFor(s.load * before / max(t.throughput, negligible))
	q.All, q.Surging, q.Wait, q.Doubts.HeldFor, q.Probe = gauge{}, gauge{}, 0, 0, nil
}
