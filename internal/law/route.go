package law

// A Route is what the law knows of one route. Its rates are requests a second.
type Route struct {
	Name  string  `json:"name,omitempty"`
	Age   float64 `json:"age"`
	Rates Flows   `json:"rates"`

	Throughput float64 `json:"throughput"`
	Usual      float64 `json:"usual"`    // the throughput while all was well
	Capacity   float64 `json:"capacity"` // the throughput with a queue, or any higher one seen since
	Best       float64 `json:"best"`     // the highest throughput that has lasted

	Latency   float64 `json:"latency"`    // the mean
	Tail      float64 `json:"tail"`       // the mean latency of the requests in flight, of which more are slow
	Spread    float64 `json:"spread"`     // the variance of the latency, over the square of its mean
	SlowShare float64 `json:"slow_share"` // of the latest requests, those over the threshold
	OverShare float64 `json:"over_share"` // the same over a few seconds, without any queue
	Baseline  float64 `json:"baseline"`   // the mean latency without a queue
	Tolerated float64 `json:"tolerated"`  // the highest baseline that a probe has lately found

	InFlight float64   `json:"in_flight"`          // at the last report
	Admitted []float64 `json:"admitted"`           // in each of the latest steps, newest first
	Draining bool      `json:"draining,omitempty"` // the requests in flight are falling fast
	Quiet    float64   `json:"quiet,omitempty"`    // the time since the last report
	Pending  float64   `json:"pending,omitempty"`  // the requests admitted in that time
	Silence  float64   `json:"silence,omitempty"`  // the part of that time in which a report was to be expected
	Gap      float64   `json:"gap"`                // the silence before the last report

	Limit     float64   `json:"limit,omitempty"` // on requests in flight; 0 while there is only the ceiling
	Probe     probe     `json:"probe,omitzero"`
	Allowance Allowance `json:"allowance"`
	Favoured  bool      `json:"favoured,omitempty"` // another route gives way to it
	Yields    bool      `json:"yields,omitempty"`   // it is cut for the sake of another route
	Degraded  bool      `json:"degraded,omitempty"` // it is over the threshold, and load is not the cause

	SlowFor  float64 `json:"slow_for,omitempty"` // the time that it has looked like a queue
	OverFor  float64 `json:"over_for,omitempty"` // the time that it has been over the threshold
	CutFor   float64 `json:"cut_for,omitempty"`  // the time that it has had a limit
	CalmFor  float64 `json:"calm_for,omitempty"` // the time since that limit last held it back
	RoomFor  float64 `json:"room_for,omitempty"` // the time that it has been held back without a queue
	HeldFor  float64 `json:"held_for,omitempty"` // the time that it has been held back since its last probe
	Unprobed float64 `json:"unprobed,omitempty"` // the time since a probe of it last saw a queue move
}

const (
	// samples is how many requests make a latency worth believing.
	samples = 10
	// few requests in flight are too few to tell a queue by, or to make much of one.
	few = 16
	// memory is for how many seconds the usual throughput and a tolerated latency are remembered.
	memory = 60
	// shapeMemory is the same for the shape of the latencies, which says more when it is steady.
	shapeMemory = 2
	// maxSpan is the most thresholds over which a throughput or a latency is averaged.
	maxSpan = 8
)

// A routeStep is what all routes share in one step.
type routeStep struct {
	Signal             // the latency signal
	dt         float64 // seconds
	throughput float64 // of all routes
	mayProbe   bool
}

// observe takes in one sample. A sample without a report changes no estimate.
func (r *Route) observe(in *RouteSample, c *routeStep) {
	r.Rates.Follow(&in.Counts, c.dt)
	r.Age, r.Unprobed = r.Age+c.dt, r.Unprobed+c.dt
	r.admit(in.Counts.Total().Admitted, c)
	if r.Rates.Total().Sheds() {
		r.HeldFor += c.dt
	}
	if !in.Heard() {
		return
	}
	k := max(Weight(r.Quiet, r.span(c)), r.Quiet/r.Age)
	r.followLatency(in, c, k)
	left := r.count(in, c)
	r.followThroughput(left/r.Quiet, c, k)
	r.followBaseline(c, k, left >= stayed*r.Pending)
	fade := Weight(r.Quiet, memory)
	r.Gap, r.Pending, r.Quiet, r.Silence = max(r.Silence, c.dt), 0, 0, 0
	r.followUsual(c, fade)
}

// span returns the time over which the throughput is averaged. That is longer on a quiet
// service, so that there are some requests to average.
func (r *Route) span(c *routeStep) float64 {
	return max(2*c.Threshold, 2*c.dt, r.Baseline, min(maxSpan*c.Threshold, samples/max(c.throughput, negligible)))
}

// enough returns how many requests make the mean latency worth believing. The more they
// differ, the more it takes.
func (r *Route) enough() float64 { return samples * clamp(4*r.Spread, 1, 2*samples) }

func (r *Route) followLatency(in *RouteSample, c *routeStep, k float64) {
	n := in.Latency.Count
	if n == 0 {
		return
	}
	weight := clamp(max(k*samples, n)/r.enough(), Weight(r.Quiet, maxSpan*c.Threshold), 1)
	r.Latency = Toward(r.Latency, in.Latency.Mean(), weight)
	r.Tail = Toward(r.Tail, in.Latency.tail(), weight)
	r.SlowShare = Toward(r.SlowShare, in.Slow/n, weight)
	if r.Limit > 0 {
		return // a queue changes the shape of the latencies
	}
	if n > 1 {
		r.Spread = Toward(r.Spread, in.Latency.spread()*n/(n-1), Weight(r.Quiet, min(r.Age, shapeMemory))*min(1, n/samples))
	}
	if r.SlowFor == 0 || r.InFlight < few {
		r.OverShare = Toward(r.OverShare, in.Slow/n, min(Weight(r.Quiet, shapeMemory), n*chance))
	}
}

func (r *Route) followThroughput(latest float64, c *routeStep, k float64) {
	r.Throughput = max(0, Toward(r.Throughput, latest, k))
	r.Best = max(r.Best, Toward(r.Best, r.Throughput, k/samples))
	r.Capacity = max(r.Capacity, r.Throughput)
	if r.Limit == 0 || r.queueing(c) && !r.Probing() { // otherwise the cut sets the throughput
		r.Capacity = Toward(r.Capacity, r.Throughput, k)
	}
}

// followUsual lets the usual throughput rise at once while the route keeps up, and fall slowly.
func (r *Route) followUsual(c *routeStep, fade float64) {
	f := r.Rates.Total()
	r.Usual = min(r.Usual, Toward(r.Usual, f.Demand(), fade))
	if r.Limit > 0 {
		return
	}
	if !r.behind(c) {
		usual := min(r.Throughput, f.Admitted)
		if !r.Cut() { // what the ceiling sheds now and then is usual too, such as the last requests of a page
			usual += min(f.Shed, f.Admitted)
		}
		r.Usual = max(r.Usual, usual)
	}
	r.Best *= 1 - fade
}

// A demand over surge times the usual throughput is a surge.
const surge = 1.4

func (r *Route) surging() bool { return r.Rates.Total().Demand() > surge*r.Usual }
