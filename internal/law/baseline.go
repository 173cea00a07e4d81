package law

import "math"

const (
	// The goal is the baseline, plus its margin, plus thresholdMargin times the threshold. It is at least
	// minGoal times the threshold, because a service stays busy only if it has some queue.
	minGoal, thresholdMargin = 0.35, 0.1
	// The margin is usualMargin times the baseline, or marginDeviations standard deviations of the latency
	// if that is more.
	usualMargin, marginDeviations = 0.3, 0.7
)

// goal returns the mean latency at which the route is held.
func (r *Route) goal(c *routeStep) float64 {
	threshold := r.meanThreshold(c)
	return max(minGoal*threshold, (1+r.margin(c))*r.Baseline+thresholdMargin*threshold)
}

// margin returns how long the route's requests may queue, as a multiple of its baseline. The more the
// latencies vary, the longer a wait must be to stand out from noise. If they hardly vary, the margin is at
// most about one threshold.
func (r *Route) margin(c *routeStep) float64 {
	deviation := math.Sqrt(r.Spread)
	return max(marginDeviations*deviation, min(usualMargin, deviation+c.Threshold/max(r.Baseline, negligible)))
}

// meanThreshold converts the threshold, which applies to a percentile, into one for the mean latency. The
// two are equal unless the latencies vary so much that the percentile is over twice the mean.
func (r *Route) meanThreshold(c *routeStep) float64 {
	deviations := math.Sqrt2 * math.Erfinv(clamp(c.Percentile/50-1, 0, 0.999))
	return c.Threshold * min(1, 2/(1+deviations*math.Sqrt(r.Spread)))
}

// fullness returns where the latency lies between the baseline (0) and the goal (1).
func (r *Route) fullness(c *routeStep) float64 {
	return (r.Latency - r.Baseline) / (r.goal(c) - r.Baseline)
}

func (r *Route) queueing(c *routeStep) bool { return r.fullness(c) > 0.5 }

// followBaseline lowers the baseline when the latency falls. It raises the baseline slowly, and only while
// the latency is harmless or cannot come from a queue. Any other rise needs a probe.
func (r *Route) followBaseline(c *routeStep, k float64, keepingUp bool) {
	if r.Baseline == 0 {
		r.Baseline = min(r.Latency, minGoal*c.Threshold/2) // the first report may come from a queue
	}
	fade := Weight(r.SinceReport, longMemory)
	harmless := r.Latency < max(c.Threshold, 2*r.ProbedBaseline) || r.InFlight < fewInFlight && c.mayProbe
	if highest := (1 + r.margin(c)) * r.Latency; highest < r.Baseline {
		r.Baseline = Toward(r.Baseline, highest, k*minSamples/r.samplesNeeded())
	} else if r.Latency > r.Baseline && harmless && keepingUp && !r.Cut() {
		r.Baseline = Toward(r.Baseline, r.Latency, max(fade, r.SinceReport/r.Age))
	}
	r.ProbedBaseline = max(r.ProbedBaseline*(1-fade/2), min(r.ProbedBaseline, r.Baseline))
}

// forgetBaseline drops a baseline that a probe has found.
func (r *Route) forgetBaseline() {
	if r.ProbedBaseline > 0 {
		r.Baseline, r.ProbedBaseline = 0, 0
	}
}

// Typical returns the latency of an ordinary request on this route, against which outliers are judged.
func (r *Route) Typical() float64 {
	if r.SlowShare > nearlyAll {
		return max(r.Baseline, r.Latency)
	}
	return r.Baseline
}
