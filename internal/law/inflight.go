package law

// maxHistory bounds how many steps of admissions a route keeps.
const maxHistory = 128

// admit adds a step's admissions, and drops the steps that have long left the service.
func (r *Route) admit(admitted float64, c *routeStep) {
	r.Quiet, r.Pending = r.Quiet+c.dt, r.Pending+admitted
	if r.Pending > 0 {
		r.Silence += c.dt
	}
	history, sum := []float64{admitted}, 0.0
	for i, n := range r.Admitted {
		if i == maxHistory || float64(i-confirmReadings-1)*c.dt > r.Tail && sum >= 2*(r.InFlight+r.Pending) {
			break
		}
		history, sum = append(history, n), sum+n
	}
	r.Admitted = history
}

// count brings the requests in flight up to date from a report, and returns how many have left.
//
// Admissions less reported ends would drift with each lost report, and with each caller that
// sends none. So that count is drawn toward the one that the latencies imply. The first requests
// to end are the fastest, so while there is a queue the service's own count is believed, if it is more.
func (r *Route) count(in *RouteSample, c *routeStep) (left float64) {
	counted := max(0, r.InFlight+r.Pending-in.Ended)
	implied := r.implied(in.Latency.Mean(), c)
	if r.SlowShare < hopeless { // a few stragglers imply too much
		implied = min(implied, max(counted, r.Throughput*in.Latency.Mean()))
	}
	now := Toward(counted, implied, Weight(r.Quiet, r.Tail+negligible)*min(1, in.Latency.Count/confirmReadings))

	var stated float64
	for _, n := range in.Running {
		stated += n
	}
	if stated = min(counted, stated); in.Ended == 0 {
		now = stated
	} else if r.queueing(c) || in.Ended < r.Pending/2 {
		now = max(now, stated)
	}
	r.Draining = min(now, counted) < stayed*r.InFlight
	left, r.InFlight = r.InFlight+r.Pending-now, now
	return left
}

// implied returns the requests in flight that a latency implies. For example, if what ends now
// took 2 s, then what was admitted in the last 2 s is in flight.
func (r *Route) implied(latency float64, c *routeStep) float64 {
	ago := min(r.Quiet, max(c.dt, r.Silence)) / 2 // when the typical request of the report ended
	requests := -r.Throughput * ago
	for i, n := range r.Admitted {
		requests += n * clamp((latency+ago)/c.dt-float64(i), 0, 1)
	}
	return max(0, requests)
}

// Expected returns the requests in flight now. It takes those that are not yet reported to have
// ended at the same pace as before, so silence is never overload.
func (r *Route) Expected() float64 { return max(0, r.InFlight+r.Pending-r.Throughput*r.Quiet) }

// behind reports whether more is in flight than can finish within the goal, beyond a stray or two.
func (r *Route) behind(c *routeStep) bool { return r.Expected() > r.Throughput*r.goal(c)+2 }
