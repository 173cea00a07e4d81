package law

// A Route is what the law knows of one route. Its rates are requests a second.
type Route struct {
	Name  string
	State RouteState
	Since float64 // the time spent in that state
	CutID int     // the cut that it waits in, while it is Spared or Held

	Rates      Flows
	Throughput float64
	Recent     Latencies // of the last few requests
	Abandoned  float64   // the share of those that their callers gave up on
	Lateness   float64   // how many more requests have lately been late than is usual
	Excess     float64   // how many more requests have lately arrived than is usual
	Cost       float64   // the seconds that a request takes, apart from its wait in a cut's queue

	flight
	Habits
	Allowance Allowance
}

// A routeStep holds the inputs of one step that all routes share.
type routeStep struct {
	Signal             // the latency signal
	dt         float64 // seconds
	throughput float64 // of all routes
	usual      float64 // the usual throughput of all routes
	stalledFor float64 // how long hardly any request has ended, though some are overdue
	mayProbe   bool
	observed   bool // nothing is enforced
}

// A sampled is a route with its part of a step's sample.
type sampled struct {
	*Route
	in *RouteSample
}

const (
	// minSamples is the fewest requests that give a useful mean latency.
	minSamples = 10
	// fewSamples give a rough one, which must do for a rare route.
	fewSamples = 3
	// A quiet route forgets its last requests over recentMemory seconds.
	recentMemory = 2
	// A throughput is averaged over at most maxSpan times the threshold, unless requests take longer.
	maxSpan = 8
)

// Latency returns the mean latency of the last few requests.
func (r *Route) Latency() float64 { return r.Recent.Mean() }

// observe records one sample.
func (r *Route) observe(in *RouteSample, c *routeStep) {
	r.Since += c.dt
	r.Rates.Follow(&in.Counts, c.dt)
	r.followExcess(in, c)
	r.followLateness(in, c)
	r.admit(in.Counts.Total().Admitted, max(r.Latency(), r.lateAfter(c.Signal)), c.dt)
	r.followLatency(in, c)
	r.followThroughput(in, c)
}

// followLatency keeps enough requests for a mean, and more if their latencies vary widely.
func (r *Route) followLatency(in *RouteSample, c *routeStep) {
	n, keep := in.Latency.Count, 1-Weight(c.dt, max(recentMemory, r.Baseline.Mean()))
	if n == 0 && r.Recent.Count < tolerance {
		return
	}
	keep *= kept(n, minSamples*clamp(4*max(r.Baseline.spread(), min(r.Recent.spread(), 2)), 1, 20))
	r.Abandoned = (keep*r.Recent.Count*r.Abandoned + in.Abandoned) / (keep*r.Recent.Count + n)
	r.Recent = r.Recent.times(keep).plus(in.Latency)
}

// followThroughput averages over a longer time on a quiet service, so that there are requests to average.
// A sample without a report says nothing, unless the traffic has stopped and nothing is in flight.
func (r *Route) followThroughput(in *RouteSample, c *routeStep) {
	span := max(2*c.Threshold, 2*c.dt, r.Cost, min(maxSpan*c.Threshold, minSamples/max(c.throughput, negligible)))
	switch {
	case in.Reported():
		k := Weight(r.SinceReport, span)
		if r.State == New {
			k = max(k, min(1, r.SinceReport/r.Since))
		}
		r.Throughput = max(0, Toward(r.Throughput, r.count(in, c), k))
	case r.Expected() < 0.5 && r.Rates.Total().Admitted < r.Throughput/2:
		r.InFlight, r.Pending, r.Throughput = 0, 0, follow(r.Throughput, 0, 0, Weight(c.dt, span))
	}
}
