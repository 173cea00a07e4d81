package law

import "math"

// A probe finds a route's baseline. It admits well under the route's throughput, so any queue must drain.
// Once the requests in flight have stopped falling, the remaining latency is the baseline.
type probe struct {
	Rate       float64 `json:"rate,omitempty"`        // 0 unless there is a probe
	MinRate    float64 `json:"min_rate,omitempty"`    // the lowest Rate while the throughput is falling
	First      bool    `json:"first,omitempty"`       // the route had no limit when the probe began
	EndedEarly bool    `json:"ended_early,omitempty"` // the previous probe ended early; see drained
	Start      float64 `json:"start,omitempty"`       // the requests in flight when the probe began
	Fallen     bool    `json:"fallen,omitempty"`      // the requests in flight have fallen well under Start
	Fast       float64 `json:"fast,omitempty"`        // how many requests in a row have not queued
	Age        float64 `json:"age,omitempty"`
	Plateau    plateau `json:"plateau,omitzero"`
}

// A plateau is a period in which the number of requests in flight is steady.
type plateau struct {
	InFlight float64   `json:"in_flight"`
	Seconds  float64   `json:"seconds"`
	Skipped  float64   `json:"skipped"` // requests left out of Latency, because the fastest end first
	Latency  Latencies `json:"latency"`
	Failed   float64   `json:"failed"`
}

const (
	// probeDepth is the share of the throughput that a probe admits.
	probeDepth = 0.4
	// A plateau lasts while the requests in flight stay within this share of its start, plus noise.
	plateauWidth = 0.15
	// A measured baseline is raised by this many standard errors, because a baseline that is too low would
	// hold its route back for a long time.
	standardErrors = 1.5
	// nearlyAll is a share of requests. If this many fail, their latency may be only a timeout, and a cut
	// denies nobody a good answer.
	nearlyAll = 0.9
)

// Probing reports whether the route is in a probe.
func (r *Route) Probing() bool { return r.Probe.Rate > 0 }

func (r *Route) beginProbe(first bool) {
	rate := max(probeDepth*r.Throughput, negligible)
	r.Limit, r.SinceProbe = max(r.Limit, r.InFlight), 0
	r.Probe = probe{Rate: rate, MinRate: rate / 2, First: first, EndedEarly: r.Probe.EndedEarly, Start: r.InFlight, Plateau: plateau{InFlight: r.InFlight}}
}

func (l *plateau) add(in *RouteSample, dt float64) {
	l.Seconds += dt
	if l.Skipped >= minSamples/2 {
		l.Latency.add(in.Latency)
		l.Failed += in.Failed
	} else if in.Latency.weightedMean() <= l.Seconds { // these requests were admitted during the plateau
		l.Skipped += in.Latency.Count
	}
}

// measure records a sample during a probe, and ends the probe once it has a result. If alone is false,
// another route was probed too, which may be why this route's wait has gone.
func (r *Route) measure(in *RouteSample, c *routeStep, alone bool) {
	p, l := &r.Probe, &r.Probe.Plateau
	l.add(in, c.dt)
	if p.Fast += in.Latency.Count; in.Latency.Mean() > (r.Baseline+r.goal(c))/2 {
		p.Fast = 0
	}
	if p.Age += c.dt; p.Age < r.Latency { // the throughput has fallen too, or was overstated
		p.Rate = clamp(probeDepth*r.Throughput, p.MinRate, p.Rate)
	}
	single := 1 / max(r.Latency, c.dt) // one request at a time makes no queue
	p.Rate = max(p.Rate, single)
	deepest := r.Allowance.AtFloor || p.Rate == single
	p.Fallen = p.Fallen || r.InFlight < nearRatio*p.Start
	fallen := (p.Fallen || deepest) && l.Failed < nearlyAll*max(1, l.Latency.Count)
	switch {
	case r.drained(in, c):
		r.Latency, r.Limit, r.SlowFor, r.Probe = in.Latency.Mean(), r.Capacity*r.goal(c), 0, probe{EndedEarly: true}
	case !fallen && p.Age > 2*max(r.WeightedLatency, r.horizon(c)):
		r.beginProbe(false)
	case !fallen || math.Abs(r.InFlight-l.InFlight) > plateauWidth*l.InFlight+math.Sqrt(l.InFlight*max(1, r.Spread))+1:
		*l, r.SinceProbe = plateau{InFlight: r.InFlight}, 0
	case r.measured(c) && (r.Throughput <= dropRatio*r.Capacity || deepest):
		r.endProbe(c, alone)
	}
}

// drained reports whether the route is back at a low baseline, so that the probe can end early. A few fast
// requests can be luck. So if the last probe ended early and the capacity has stayed low since, this probe
// runs to its end.
func (r *Route) drained(in *RouteSample, c *routeStep) bool {
	fast := r.Probe.Fast > minSamples*r.Spread && in.Latency.Count > 0
	endedTooEarly := r.Probe.EndedEarly && r.Capacity < dropRatio*r.Usual
	return fast && !endedTooEarly && r.Baseline < c.Threshold && r.InFlight <= r.Probe.Rate*r.goal(c)+1
}

// measured reports whether the plateau has lasted long enough, and its latencies account for the requests
// in flight.
func (r *Route) measured(c *routeStep) bool {
	l := &r.Probe.Plateau
	explained := r.InFlight <= 2*max(r.Probe.Rate, r.Allowance.Rate)*l.Latency.Mean()+math.Sqrt(r.InFlight)+1
	enough := l.Latency.Count >= max(minSamples, r.samplesNeeded()/2) && explained || l.Latency.Count > 0 && l.Seconds > minSamples*max(r.Latency, c.Threshold)
	return enough && l.Seconds >= max(2*c.dt, l.Latency.weightedMean())
}

// endProbe takes the plateau's latency as the baseline. The limit stays unless the probe found no queue at
// all, because lifting it would flood a service that has lost capacity.
func (r *Route) endProbe(c *routeStep, alone bool) {
	p, latency := r.Probe, r.Probe.Plateau.Latency.Mean()
	r.Latency, r.Spread = latency, p.Plateau.Latency.spread()
	r.Baseline = latency * (1 + standardErrors*math.Sqrt(r.Spread/p.Plateau.Latency.Count))
	r.ProbedBaseline = r.Baseline
	r.SteadySlowShare, r.Degraded = r.SlowShare, true
	r.Limit, r.SlowFor, r.ShedFor, r.Probe = r.Throughput*r.goal(c), 0, 0, probe{}
	if alone && p.First && !r.surging() && r.Baseline > dropRatio*p.Start/r.Capacity {
		r.Limit = 0
	}
}
