package law

import "math"

// Habits are how a route behaves while nothing is wrong.
type Habits struct {
	Baseline  Latencies // without a queue
	LateShare float64   // the share of requests that are late all the same
	Settled   float64   // for how long the baseline has been learnt
	Normal    float64   // if the baseline has had to be raised, its mean before that; otherwise 0
	Usual     float64   // the throughput; it rises fast and falls slowly, so it stays near the peak
	UsualLoad float64   // the requests in flight, likewise
	Clump     float64   // how many requests arrive together
}

const (
	// longMemory is the time constant, in seconds, with which habits are forgotten.
	longMemory = 60
	// A baseline covers at least baselineSamples requests, however long they take to arrive.
	baselineSamples = 100
	// The usual throughput rises with the time constant usualRise, or newRise on a route that is still young.
	usualRise, newRise = 4, 0.75
	// A raised baseline becomes normal with the time constant degradedMemory.
	degradedMemory = 6 * 3600
	// The goal is at least minGoal times the threshold, because a service stays busy only if it has some queue.
	minGoal = 0.35
)

// deviation returns the standard deviation of the route's latencies. The first few requests say little of
// it, so it starts out as large as their mean.
func (h *Habits) deviation() float64 {
	return h.Baseline.Mean() * math.Sqrt(Toward(h.Baseline.spread(), 1, 2/(2+h.Baseline.Count)))
}

// lateAfter returns the latency above which a request is late, or 0 until there is a baseline.
func (h *Habits) lateAfter(sig Signal) float64 {
	switch {
	case sig.KeepCuts: // the operator has said that nothing excuses slowness
		return sig.Threshold
	case h.Baseline.Count == 0:
		return 0
	}
	return h.Baseline.Mean() + h.deviation() + sig.Threshold
}

// Bounds returns the latencies above which the route's requests are late.
func (h *Habits) Bounds(sig Signal) Bounds {
	return Bounds{Answered: h.lateAfter(sig), Abandoned: max(h.Baseline.Mean()+h.deviation(), sig.Threshold/2)}
}

// unqueued returns the latency that is not counted as a wait.
func (h *Habits) unqueued(c *routeStep) float64 {
	if c.KeepCuts {
		return min(h.Baseline.Mean(), c.Threshold/2)
	}
	return h.Baseline.Mean()
}

// margin returns the wait at which the route's queue would be held. The more its latencies vary, the longer
// a wait must be to stand out from them.
func (h *Habits) margin(c *routeStep) float64 {
	mean, deviation := h.unqueued(c), h.deviation()
	return max(minGoal*c.Threshold-mean, max(0.7*deviation, min(0.3*mean, deviation+c.Threshold))+0.1*c.Threshold)
}

// young reports whether a route's slowest requests may not have ended yet.
func (r *Route) young() bool { return r.State == New && r.Since < 3+5*r.Baseline.weightedMean() }

// learn follows the habits of a route that is not late. The others may be.
func (r *Route) learn(in *RouteSample, c *routeStep, othersLate bool) {
	r.Settled += c.dt
	learning := r.calm() && r.Lateness < lateRequests/2.0
	if r.State == New { // its own lateness means little yet, but it may be waiting behind the others
		learning = (r.young() || r.calm() || r.Baseline.Count < fewSamples) && (!othersLate || r.Lateness >= lateRequests)
	}
	if learning {
		r.learnBaseline(in, c)
	}
	// The variance of the arrivals, over their mean, is the size of a clump. Differences leave a drift out.
	if last, both := r.admittedWithin(c.dt, c.dt), r.admittedWithin(2*c.dt, c.dt); both > 0 {
		clump := (2*last - both) * (2*last - both) / both
		r.Clump = Toward(r.Clump, min(clump, 4*r.Clump+minSamples), max(0.05, c.dt/(r.Settled+3*c.dt)))
	}
	rise, fall := Weight(c.dt, max(usualRise, 2*r.Cost)), Weight(c.dt, longMemory)
	if r.young() && !othersLate {
		rise = Weight(c.dt, newRise)
	}
	served := min(r.Throughput*(1-r.Abandoned), r.Rates.Total().Admitted)
	r.Usual, r.UsualLoad = follow(r.Usual, served, rise, fall), follow(r.UsualLoad, served*r.Baseline.Mean(), rise, fall)
}

// firstBaseline takes a route's first latencies as its baseline, less the wait that other routes show.
func (h *Habits) firstBaseline(in *RouteSample, c *routeStep, wait float64) {
	if mean := max(in.Latency.Mean(), negligible); in.Latency.Count > 0 && in.Abandoned == 0 {
		h.Baseline = in.Latency.scaled(clamp(c.Threshold/5/mean, 1-wait/mean, 1))
	}
}

// learnBaseline never learns from a caller that gave up, because that latency is only its timeout.
func (r *Route) learnBaseline(in *RouteSample, c *routeStep) {
	n := in.Latency.Count
	if n == 0 || in.Abandoned > 0 {
		return
	}
	weight, keep := min(1, (2*r.Usual*c.dt+2)/n), 1.0 // a flood must not outweigh the time before it
	if r.Baseline.Count > baselineSamples {
		keep = 1 - Weight(c.dt, longMemory/2)
	}
	r.Baseline = r.Baseline.times(keep).plus(in.Latency.times(weight))
	r.LateShare = Toward(r.LateShare, in.Late/n, min(1, n*weight/max(r.Baseline.Count, baselineSamples/2)))
}

// lowerBaseline takes the latest latencies as the baseline if they are clearly under it. The first requests
// of a surge do not count, because the fastest end first.
func (r *Route) lowerBaseline(c *routeStep) {
	mean, n := r.Baseline.Mean(), r.Recent.Count
	faster := n >= minSamples/2 && r.Latency() < min(0.8*mean, mean-3*r.deviation()/math.Sqrt(n))
	if faster && r.overdue(c) < 1 && (r.calm() || r.CutID != 0 && r.Since > 2*mean) {
		r.Baseline = r.Recent
	}
	if r.Normal > 0 {
		r.Normal = Toward(r.Normal, mean, Weight(c.dt, degradedMemory))
	}
	if r.Baseline.Mean() < 1.2*r.Normal+c.Threshold/5 {
		r.Normal = 0
	}
}

// rebase takes the latest latencies as the baseline. A baseline that is too low would hold the route back
// for long, so a standard error is added.
func (r *Route) rebase() {
	if r.Normal == 0 && r.Settled > 3+5*r.Latency() {
		r.Normal = r.Baseline.Mean()
	}
	r.Baseline = r.Recent.scaled(1 + math.Sqrt(r.Recent.spread()/max(1, r.Recent.Count)))
	r.LateShare, r.Lateness, r.Settled, r.Cost = max(r.Abandoned, 0.1), 0, 0, r.Baseline.Mean()
}

// forgetBaseline returns a raised baseline to what it was.
func (h *Habits) forgetBaseline() {
	if h.Normal > 0 {
		h.Baseline, h.Normal = h.Baseline.scaled(h.Normal/h.Baseline.Mean()), 0
	}
}

// Degraded reports whether the route has become slower than the threshold for a reason other than load.
func (h *Habits) Degraded(sig Signal) bool {
	return h.Normal > 0 && h.Baseline.Mean()+1.6*h.deviation() > sig.Threshold
}
