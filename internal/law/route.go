package law

// A Route is what the law knows of one route. Its rates are requests a second.
type Route struct {
	Name  string  `json:"name,omitempty"`
	Age   float64 `json:"age"`
	Rates Flows   `json:"rates"`

	Throughput float64 `json:"throughput"`
	Usual      float64 `json:"usual"`    // the throughput while healthy
	Capacity   float64 `json:"capacity"` // the throughput with a queue, or any higher one seen since
	Peak       float64 `json:"peak"`     // the highest sustained throughput

	Latency         float64 `json:"latency"`           // the mean
	WeightedLatency float64 `json:"weighted_latency"`  // the mean latency of the requests in flight, where slow ones weigh more
	Spread          float64 `json:"spread"`            // the variance of the latency, over the square of its mean
	SlowShare       float64 `json:"slow_share"`        // the share of the latest requests that exceeded the threshold
	SteadySlowShare float64 `json:"steady_slow_share"` // that share over a few seconds, leaving out times with a queue
	Baseline        float64 `json:"baseline"`          // the mean latency without a queue
	ProbedBaseline  float64 `json:"probed_baseline"`   // the baseline that a probe found, which fades slowly

	InFlight    float64   `json:"in_flight"`              // at the last report
	Admitted    []float64 `json:"admitted"`               // the requests admitted in each recent step, newest first
	Draining    bool      `json:"draining,omitempty"`     // the requests in flight are falling fast
	SinceReport float64   `json:"since_report,omitempty"` // the time since the last report
	Pending     float64   `json:"pending,omitempty"`      // the requests admitted in that time
	Silence     float64   `json:"silence,omitempty"`      // the part of that time since the first of those requests
	Gap         float64   `json:"gap"`                    // the Silence that the last report ended

	Limit     float64   `json:"limit,omitempty"` // on requests in flight; 0 while there is only the ceiling
	Probe     probe     `json:"probe,omitzero"`
	Allowance Allowance `json:"allowance"`
	YieldedTo bool      `json:"yielded_to,omitempty"` // another route yields to this one
	Yields    bool      `json:"yields,omitempty"`     // the route is cut for the sake of another route
	Degraded  bool      `json:"degraded,omitempty"`   // the route is over the threshold, and load is not the cause

	SlowFor     float64 `json:"slow_for,omitempty"`     // how long the route has seemed to have a queue
	OverFor     float64 `json:"over_for,omitempty"`     // how long it has been over the threshold
	CutFor      float64 `json:"cut_for,omitempty"`      // how long it has had a limit
	UnneededFor float64 `json:"unneeded_for,omitempty"` // how long that limit has held nothing back
	RoomFor     float64 `json:"room_for,omitempty"`     // how long it has been held back without a queue
	ShedFor     float64 `json:"shed_for,omitempty"`     // how long it has shed requests since its last probe
	SinceProbe  float64 `json:"since_probe,omitempty"`  // the time since a probe began, or last saw the requests in flight move
}

const (
	// minSamples is the fewest requests that give a reliable latency. The law also counts this many
	// latencies, or round trips, as a long time.
	minSamples = 10
	// With under fewInFlight requests in flight, a queue is short and cannot be detected.
	fewInFlight = 16
	// longMemory is the time constant, in seconds, of the usual throughput and of a probed baseline.
	longMemory = 60
	// shapeMemory is the time constant of Spread and SteadySlowShare.
	shapeMemory = 2
	// A throughput or a latency is averaged over at most maxSpan times the threshold.
	maxSpan = 8
)

// A routeStep holds the inputs of one step that all routes share.
type routeStep struct {
	Signal             // the latency signal
	dt         float64 // seconds
	throughput float64 // of all routes
	mayProbe   bool
}

// observe records one sample. A sample without a report changes no estimate.
func (r *Route) observe(in *RouteSample, c *routeStep) {
	r.Rates.Follow(&in.Counts, c.dt)
	r.Age, r.SinceProbe = r.Age+c.dt, r.SinceProbe+c.dt
	r.admit(in.Counts.Total().Admitted, c)
	if r.Rates.Total().Sheds() {
		r.ShedFor += c.dt
	}
	if !in.Reported() {
		return
	}
	k := max(Weight(r.SinceReport, r.span(c)), r.SinceReport/r.Age)
	r.followLatency(in, c, k)
	left := r.count(in, c)
	r.followThroughput(left/r.SinceReport, c, k)
	r.followBaseline(c, k, left >= dropRatio*r.Pending)
	fade := Weight(r.SinceReport, longMemory)
	r.Gap, r.Pending, r.SinceReport, r.Silence = max(r.Silence, c.dt), 0, 0, 0
	r.followUsual(c, fade)
}

// span returns the time over which the throughput is averaged. That is longer on a quiet
// service, so that there are some requests to average.
func (r *Route) span(c *routeStep) float64 {
	return max(2*c.Threshold, 2*c.dt, r.Baseline, min(maxSpan*c.Threshold, minSamples/max(c.throughput, negligible)))
}

// samplesNeeded returns how many requests give a reliable mean latency. The more the latencies vary, the
// more requests are needed.
func (r *Route) samplesNeeded() float64 { return minSamples * clamp(4*r.Spread, 1, 2*minSamples) }

func (r *Route) followLatency(in *RouteSample, c *routeStep, k float64) {
	n := in.Latency.Count
	if n == 0 {
		return
	}
	weight := clamp(max(k*minSamples, n)/r.samplesNeeded(), Weight(r.SinceReport, maxSpan*c.Threshold), 1)
	r.Latency = Toward(r.Latency, in.Latency.Mean(), weight)
	r.WeightedLatency = Toward(r.WeightedLatency, in.Latency.weightedMean(), weight)
	r.SlowShare = Toward(r.SlowShare, in.Slow/n, weight)
	if r.Limit > 0 {
		return // a queue changes the shape of the latencies
	}
	if n > 1 {
		r.Spread = Toward(r.Spread, in.Latency.spread()*n/(n-1), Weight(r.SinceReport, min(r.Age, shapeMemory))*min(1, n/minSamples))
	}
	if r.SlowFor == 0 || r.InFlight < fewInFlight {
		r.SteadySlowShare = Toward(r.SteadySlowShare, in.Slow/n, min(Weight(r.SinceReport, shapeMemory), n*tolerance))
	}
}

func (r *Route) followThroughput(latest float64, c *routeStep, k float64) {
	r.Throughput = max(0, Toward(r.Throughput, latest, k))
	r.Peak = max(r.Peak, Toward(r.Peak, r.Throughput, k/minSamples))
	r.Capacity = max(r.Capacity, r.Throughput)
	if r.Limit == 0 || r.queueing(c) && !r.Probing() { // otherwise the cut sets the throughput
		r.Capacity = Toward(r.Capacity, r.Throughput, k)
	}
}

// followUsual raises the usual throughput at once while the route keeps up, and lowers it slowly.
func (r *Route) followUsual(c *routeStep, fade float64) {
	f := r.Rates.Total()
	r.Usual = min(r.Usual, Toward(r.Usual, f.Demand(), fade))
	if r.Limit > 0 {
		return
	}
	if !r.backlogged(c) {
		usual := min(r.Throughput, f.Admitted)
		if !r.Cut() { // a burst that the ceiling sheds is usual too, such as a page's last requests
			usual += min(f.Shed, f.Admitted)
		}
		r.Usual = max(r.Usual, usual)
	}
	r.Peak *= 1 - fade
}

// A demand over surgeRatio times the usual throughput is a surge.
const surgeRatio = 1.4

func (r *Route) surging() bool { return r.Rates.Total().Demand() > surgeRatio*r.Usual }
