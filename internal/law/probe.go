package law

import "math"

// A probe finds a route's baseline. It admits well under what the route has been finishing, so
// any queue must drain. Once the requests in flight have stopped falling, the latency that is
// left is the baseline.
type probe struct {
	Rate   float64 `json:"rate,omitempty"`   // 0 unless there is a probe
	Least  float64 `json:"least,omitempty"`  // the rate that it may fall to
	First  bool    `json:"first,omitempty"`  // the route had no limit before it
	Hasty  bool    `json:"hasty,omitempty"`  // the one before ended early; see drained
	Start  float64 `json:"start,omitempty"`  // the requests in flight as it began
	Fallen bool    `json:"fallen,omitempty"` // they have been well under that
	Fast   float64 `json:"fast,omitempty"`   // the latest requests in a row that did not queue
	Age    float64 `json:"age,omitempty"`
	Level  level   `json:"level,omitzero"`
}

// A level is a time in which the requests in flight have not moved.
type level struct {
	InFlight float64   `json:"in_flight"`
	Seconds  float64   `json:"seconds"`
	Skipped  float64   `json:"skipped"` // the first requests to end are the fastest, so some are not counted
	Latency  Latencies `json:"latency"`
	Failed   float64   `json:"failed"`
}

const (
	// probeDepth is the share of the throughput that a probe admits.
	probeDepth = 0.4
	// The requests in flight are level while they stay within levelWithin, beyond chance.
	levelWithin = 0.15
	// A baseline is taken doubt standard errors too high, as one too low would hold its route back for long.
	doubt = 1.5
	// If the share of requests that fail is hopeless, their latency may be only a timeout, and
	// a cut denies nobody a good answer.
	hopeless = 0.9
)

// Probing reports whether the route is in a probe.
func (r *Route) Probing() bool { return r.Probe.Rate > 0 }

func (r *Route) beginProbe(first bool) {
	rate := max(probeDepth*r.Throughput, negligible)
	r.Limit, r.Unprobed = max(r.Limit, r.InFlight), 0
	r.Probe = probe{Rate: rate, Least: rate / 2, First: first, Hasty: r.Probe.Hasty, Start: r.InFlight, Level: level{InFlight: r.InFlight}}
}

func (l *level) add(in *RouteSample, dt float64) {
	l.Seconds += dt
	if l.Skipped >= samples/2 {
		l.Latency.add(in.Latency)
		l.Failed += in.Failed
	} else if in.Latency.tail() <= l.Seconds { // they were admitted at this level
		l.Skipped += in.Latency.Count
	}
}

// measure takes in a sample during a probe, and ends the probe once it has an answer. A route is
// alone unless its wait may have gone because another route was probed.
func (r *Route) measure(in *RouteSample, c *routeStep, alone bool) {
	p, l := &r.Probe, &r.Probe.Level
	l.add(in, c.dt)
	if p.Fast += in.Latency.Count; in.Latency.Mean() > (r.Baseline+r.goal(c))/2 {
		p.Fast = 0
	}
	if p.Age += c.dt; p.Age < r.Latency { // the throughput has fallen too, or was overstated
		p.Rate = clamp(probeDepth*r.Throughput, p.Least, p.Rate)
	}
	single := 1 / max(r.Latency, c.dt) // one request at a time makes no queue
	p.Rate = max(p.Rate, single)
	deepest := r.Allowance.AtFloor || p.Rate == single
	p.Fallen = p.Fallen || r.InFlight < nearly*p.Start
	fallen := (p.Fallen || deepest) && l.Failed < hopeless*max(1, l.Latency.Count)
	switch {
	case r.drained(in, c):
		r.Latency, r.Limit, r.SlowFor, r.Probe = in.Latency.Mean(), r.Capacity*r.goal(c), 0, probe{Hasty: true}
	case !fallen && p.Age > 2*max(r.Tail, r.horizon(c)):
		r.beginProbe(false)
	case !fallen || math.Abs(r.InFlight-l.InFlight) > levelWithin*l.InFlight+math.Sqrt(l.InFlight*max(1, r.Spread))+1:
		*l, r.Unprobed = level{InFlight: r.InFlight}, 0
	case r.measured(c) && (r.Throughput <= stayed*r.Capacity || deepest):
		r.endProbe(c, alone)
	}
}

// drained reports whether the route is back at a low baseline, which leaves a probe nothing to find.
// A few fast requests can be chance, so if the throughput has stayed low since a hasty probe, the next runs to its end.
func (r *Route) drained(in *RouteSample, c *routeStep) bool {
	fast := r.Probe.Fast > samples*r.Spread && in.Latency.Count > 0
	fooled := r.Probe.Hasty && r.Capacity < stayed*r.Usual
	return fast && !fooled && r.Baseline < c.Threshold && r.InFlight <= r.Probe.Rate*r.goal(c)+1
}

// measured reports whether the level has lasted long enough, and its latencies explain what is in flight.
func (r *Route) measured(c *routeStep) bool {
	l := &r.Probe.Level
	explained := r.InFlight <= 2*max(r.Probe.Rate, r.Allowance.Rate)*l.Latency.Mean()+math.Sqrt(r.InFlight)+1
	enough := l.Latency.Count >= max(samples, r.enough()/2) && explained || l.Latency.Count > 0 && l.Seconds > samples*max(r.Latency, c.Threshold)
	return enough && l.Seconds >= max(2*c.dt, l.Latency.tail())
}

// endProbe takes the latency as the baseline. The limit stays unless there was no queue at all,
// since lifting it would flood a service whose capacity is what fell.
func (r *Route) endProbe(c *routeStep, alone bool) {
	p, latency := r.Probe, r.Probe.Level.Latency.Mean()
	r.Latency, r.Spread = latency, p.Level.Latency.spread()
	r.Baseline = latency * (1 + doubt*math.Sqrt(r.Spread/p.Level.Latency.Count))
	r.Tolerated = r.Baseline
	r.OverShare, r.Degraded = r.SlowShare, true
	r.Limit, r.SlowFor, r.HeldFor, r.Probe = r.Throughput*r.goal(c), 0, 0, probe{}
	if alone && p.First && !r.surging() && r.Baseline > stayed*p.Start/r.Capacity {
		r.Limit = 0
	}
}
