package law

// A flight counts a route's requests in flight.
type flight struct {
	InFlight    float64   // at the last report
	Admitted    []float64 // the requests admitted in each recent step, newest first
	SinceReport float64   // the time since the last report
	Pending     float64   // the requests admitted in that time
	Silence     float64   // the part of that time since the first of those requests
	Gap         float64   // the Silence that the last report ended
}

// maxHistory bounds how many steps of admissions a route keeps.
const maxHistory = 128

// admit records a step's admissions, and drops the steps whose requests ended long ago.
func (f *flight) admit(admitted, latency, dt float64) {
	f.SinceReport, f.Pending = f.SinceReport+dt, f.Pending+admitted
	if f.Pending > 0 {
		f.Silence += dt
	}
	steps, sum := 0, 0.0
	for i, n := range f.Admitted {
		if i+1 == maxHistory || float64(i-4)*dt > latency && sum >= 2*(f.InFlight+f.Pending) {
			break
		}
		if sum += n; n > 0 {
			steps = i + 1
		}
	}
	if f.Admitted = f.Admitted[:steps]; steps > 0 || admitted > 0 {
		f.Admitted = append(append(make([]float64, 0, steps+1), admitted), f.Admitted...)
	}
}

// admittedWithin returns how many requests were admitted in the last seconds.
func (f *flight) admittedWithin(seconds, dt float64) (requests float64) {
	for i, n := range f.Admitted {
		requests += n * clamp(seconds/dt-float64(i), 0, 1)
	}
	return requests
}

// age returns how long the oldest request has been in flight, if requests end in the order in which they came.
func (f *flight) age(dt float64) (seconds float64) {
	left := f.InFlight
	for _, n := range f.Admitted {
		if left -= n; left <= 0 {
			break
		}
		seconds += dt
	}
	return seconds
}

// count updates the requests in flight from a report, and returns the rate at which requests have ended.
//
// Admissions minus reported ends would drift with each lost report, and with each caller that never
// reports. So that difference is pulled toward the count that the latencies imply: if the requests that end
// now took 2 s, then those admitted in the last 2 s are in flight. The latencies understate a growing queue,
// because the fastest requests end first. So in a queue, the service's own count is used if it is higher.
func (r *Route) count(in *RouteSample, c *routeStep) (throughput float64) {
	most := r.InFlight + r.Pending
	latency, counted := in.Latency.Mean(), max(0, most-in.Ended)
	ago := min(r.SinceReport, max(c.dt, r.Silence)) / 2 // when the typical request of the report ended
	implied := clamp(r.admittedWithin(latency+ago, c.dt)-min(r.Throughput, 2*in.Ended/r.SinceReport)*ago, 0, most)
	if in.Late < nearlyAll*in.Latency.Count { // a few outliers would imply too many requests
		implied = min(implied, max(counted, r.Throughput*latency))
	}
	now := Toward(counted, implied, Weight(r.SinceReport, r.Recent.weightedMean()+negligible)*min(1, in.Latency.Count/2))

	var running float64 // the most that the service had in flight during the step
	for _, n := range in.Running {
		running += n
	}
	switch {
	case in.Ended == 0:
		now = min(counted, running)
	case r.Lateness > 0 || r.Latency() > r.Baseline.Mean()+r.margin(c)/2 || in.Ended < r.Pending/2:
		now = max(now, min(counted, running))
	}
	if running > 0 {
		now = min(now, max(counted, running))
	}
	throughput = (most - now) / r.SinceReport
	r.flight = flight{InFlight: max(now, running-in.Ended), Admitted: r.Admitted, Gap: max(r.Silence, c.dt)}
	return throughput
}

// Expected estimates the requests in flight now. It assumes that requests have kept ending at the same
// rate since the last report, so missing reports never look like overload.
func (r *Route) Expected() float64 { return max(0, r.InFlight+r.Pending-r.Throughput*r.SinceReport) }

// overdue returns how many requests in flight are well on their way to being late.
func (r *Route) overdue(c *routeStep) float64 {
	return max(0, r.Expected()-r.admittedWithin(r.lateAfter(c.Signal)-c.Threshold/2, c.dt))
}

// horizon returns the time allowed for bringing the requests in flight to a limit. It spans two reports,
// because a faster correction would overshoot.
func (f *flight) horizon(c *routeStep) float64 { return 2 * max(c.dt, f.Gap) }
