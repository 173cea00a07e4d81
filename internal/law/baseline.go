package law

import "math"

const (
	// The goal is the baseline with its spare, plus wait thresholds. It is at least holdAt
	// thresholds, because a service stays busy only if it has some queue.
	holdAt, wait = 0.35, 0.1
	// The spare is usualSpare baselines or, if that is more, spareDeviations standard deviations of the latency.
	usualSpare, spareDeviations = 0.3, 0.7
)

// goal returns the mean latency at which the route is held.
func (r *Route) goal(c *routeStep) float64 {
	threshold := r.meanThreshold(c)
	return max(holdAt*threshold, (1+r.spare(c))*r.Baseline+wait*threshold)
}

// spare returns the wait that a route may have, in baselines. The more its latencies differ, the
// longer a wait must be before it can be told from chance. If they are all alike, a threshold is enough.
func (r *Route) spare(c *routeStep) float64 {
	deviation := math.Sqrt(r.Spread)
	return max(spareDeviations*deviation, min(usualSpare, deviation+c.Threshold/max(r.Baseline, negligible)))
}

// meanThreshold returns the threshold as it applies to the mean. That is less than the whole
// threshold where latencies are so spread that the watched percentile is over twice their mean.
func (r *Route) meanThreshold(c *routeStep) float64 {
	deviations := math.Sqrt2 * math.Erfinv(clamp(c.Percentile/50-1, 0, 0.999))
	return c.Threshold * min(1, 2/(1+deviations*math.Sqrt(r.Spread)))
}

// fullness returns how far the latency has gone from the baseline, at 0, to the goal, at 1.
func (r *Route) fullness(c *routeStep) float64 {
	return (r.Latency - r.Baseline) / (r.goal(c) - r.Baseline)
}

func (r *Route) queueing(c *routeStep) bool { return r.fullness(c) > 0.5 }

// followBaseline lets the baseline fall with the latency. It rises only slowly, and only where
// the latency is harmless or cannot come from a queue. Any higher baseline takes a probe.
func (r *Route) followBaseline(c *routeStep, k float64, keepingUp bool) {
	if r.Baseline == 0 {
		r.Baseline = min(r.Latency, holdAt*c.Threshold/2) // the first report may come from a queue
	}
	fade := Weight(r.Quiet, memory)
	harmless := r.Latency < max(c.Threshold, 2*r.Tolerated) || r.InFlight < few && c.mayProbe
	if highest := (1 + r.spare(c)) * r.Latency; highest < r.Baseline {
		r.Baseline = Toward(r.Baseline, highest, k*samples/r.enough())
	} else if r.Latency > r.Baseline && harmless && keepingUp && !r.Cut() {
		r.Baseline = Toward(r.Baseline, r.Latency, max(fade, r.Quiet/r.Age))
	}
	r.Tolerated = max(r.Tolerated*(1-fade/2), min(r.Tolerated, r.Baseline))
}

// forgetBaseline drops a baseline that a probe has found.
func (r *Route) forgetBaseline() {
	if r.Tolerated > 0 {
		r.Baseline, r.Tolerated = 0, 0
	}
}

// Typical returns the latency beside which a request of this route may be called a straggler.
func (r *Route) Typical() float64 {
	if r.SlowShare > hopeless {
		return max(r.Baseline, r.Latency)
	}
	return r.Baseline
}
