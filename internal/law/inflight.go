package law

// maxHistory bounds how many steps of admissions a route keeps.
const maxHistory = 128

// admit records a step's admissions, and drops the steps whose requests ended long ago.
func (r *Route) admit(admitted float64, c *routeStep) {
	r.SinceReport, r.Pending = r.SinceReport+c.dt, r.Pending+admitted
	if r.Pending > 0 {
		r.Silence += c.dt
	}
	history, sum := []float64{admitted}, 0.0
	for i, n := range r.Admitted {
		if i == maxHistory || float64(i-confirmReadings-1)*c.dt > r.WeightedLatency && sum >= 2*(r.InFlight+r.Pending) {
			break
		}
		history, sum = append(history, n), sum+n
	}
	r.Admitted = history
}

// count updates the requests in flight from a report, and returns how many have ended.
//
// Admissions minus reported ends would drift with each lost report, and with each caller that never
// reports. So that difference is pulled toward the count that the latencies imply. The latencies
// understate a growing queue, because the fastest requests end first. So while there is a queue, the
// service's own count is used if it is higher.
func (r *Route) count(in *RouteSample, c *routeStep) (left float64) {
	counted := max(0, r.InFlight+r.Pending-in.Ended)
	implied := r.implied(in.Latency.Mean(), c)
	if r.SlowShare < nearlyAll { // a few outliers would imply too many requests
		implied = min(implied, max(counted, r.Throughput*in.Latency.Mean()))
	}
	now := Toward(counted, implied, Weight(r.SinceReport, r.WeightedLatency+negligible)*min(1, in.Latency.Count/confirmReadings))

	var reported float64
	for _, n := range in.Running {
		reported += n
	}
	if reported = min(counted, reported); in.Ended == 0 {
		now = reported
	} else if r.queueing(c) || in.Ended < r.Pending/2 {
		now = max(now, reported)
	}
	r.Draining = min(now, counted) < dropRatio*r.InFlight
	left, r.InFlight = r.InFlight+r.Pending-now, now
	return left
}

// implied returns the requests in flight that a latency implies. For example, if the requests that end now
// took 2 s, then those admitted in the last 2 s are in flight.
func (r *Route) implied(latency float64, c *routeStep) float64 {
	ago := min(r.SinceReport, max(c.dt, r.Silence)) / 2 // when the typical request of the report ended
	requests := -r.Throughput * ago
	for i, n := range r.Admitted {
		requests += n * clamp((latency+ago)/c.dt-float64(i), 0, 1)
	}
	return max(0, requests)
}

// Expected estimates the requests in flight now. It assumes that requests have kept ending at the same
// rate since the last report, so missing reports never look like overload.
func (r *Route) Expected() float64 { return max(0, r.InFlight+r.Pending-r.Throughput*r.SinceReport) }

// backlogged reports whether more requests are in flight than can end within the goal, with a margin of
// two.
func (r *Route) backlogged(c *routeStep) bool { return r.Expected() > r.Throughput*r.goal(c)+2 }
