package law

// A Sample is what one daemon saw since its last sample, or what all of them did.
type Sample struct {
	Daemon    string  `json:"daemon,omitempty"` // the daemon that took the sample
	Seconds   float64 `json:"seconds"`
	Daemons   int     `json:"-"`
	Observing bool    `json:"observing,omitempty"`

	Counts   Flows                   `json:"counts"` // in cost
	Keys     [Priorities]Keys        `json:"keys"`
	Routes   map[RouteID]RouteSample `json:"routes,omitempty"`
	Readings map[string]Reading      `json:"readings,omitempty"`
}

// UsageMemory is the time constant, in seconds, over which a key's usage fades.
const UsageMemory = 4

// Keys holds sums over the requests offered, in which each request adds the figures of its key. Dividing
// by Requests gives the mean key, weighted by how many requests each key sends.
type Keys struct {
	Requests float64 `json:"requests,omitempty"`
	Usage    float64 `json:"usage,omitempty"` // the rate at which the key was recently admitted
	Scale    float64 `json:"scale,omitempty"` // that rate divided by the key's configured rate
	Need     float64 `json:"need,omitempty"`  // the least scale at which the request's cost fits
}

func (k *Keys) add(o Keys, times float64) {
	k.Requests += times * o.Requests
	k.Usage, k.Scale, k.Need = k.Usage+times*o.Usage, k.Scale+times*o.Scale, k.Need+times*o.Need
}

// A RouteID identifies a route.
type RouteID uint32

// Other is the route of requests that name none, and of routes that are not reported on their own.
const Other RouteID = 0

// A RouteSample is one route's part of a Sample. It counts requests, whatever they cost.
type RouteSample struct {
	Name   string `json:"name,omitempty"`
	Counts Flows  `json:"counts"`

	Ended   float64   `json:"ended,omitempty"`  // requests reported to have ended
	Latency Latencies `json:"latency,omitzero"` // of the ended requests that have a latency
	Slow    float64   `json:"slow,omitempty"`   // how many of those latencies exceed the threshold
	Failed  float64   `json:"failed,omitempty"`
	// Running is how many requests each instance says that it is still working on. It is kept
	// by instance, because one instance may report to several daemons.
	Running map[uint32]float64 `json:"running,omitempty"`
}

// Latencies holds the sums from which the mean and the variance of some latencies follow.
type Latencies struct {
	Count   float64 `json:"count"`
	Sum     float64 `json:"sum"`
	Squares float64 `json:"squares"`
}

func (l *Latencies) add(o Latencies) {
	l.Count, l.Sum, l.Squares = l.Count+o.Count, l.Sum+o.Sum, l.Squares+o.Squares
}

// Mean returns the mean latency, or 0 if there is none.
func (l Latencies) Mean() float64 { return l.Sum / max(l.Count, negligible) }

// weightedMean returns the mean with each latency weighted by its length. That is the mean latency of the
// requests in flight at a random moment.
func (l Latencies) weightedMean() float64 { return l.Squares / max(l.Sum, negligible) }

// spread returns the variance divided by the square of the mean.
func (l Latencies) spread() float64 {
	return max(0, l.Squares*l.Count/max(l.Sum*l.Sum, negligible*negligible)-1)
}

// AddLatency records that the given number of requests ended with this latency.
func (r *RouteSample) AddLatency(seconds, requests, threshold float64) {
	r.Latency.add(Latencies{requests, seconds * requests, seconds * seconds * requests})
	if seconds > threshold {
		r.Slow += requests
	}
}

// Reported says whether the service has reported anything about the route.
func (r *RouteSample) Reported() bool { return r.Ended > 0 || len(r.Running) > 0 }

func (r *RouteSample) add(o *RouteSample, times float64) {
	r.Name = max(r.Name, o.Name)
	r.Counts.Add(&o.Counts, times)
	r.Latency.add(o.Latency)
	r.Slow, r.Failed = r.Slow+o.Slow, r.Failed+o.Failed
	r.Ended += times * o.Ended
	for instance, n := range o.Running {
		r.SetRunning(instance, max(n, r.Running[instance]))
	}
}

// SetRunning records an instance's count of its requests in flight.
func (r *RouteSample) SetRunning(instance uint32, requests float64) {
	if r.Running == nil {
		r.Running = map[uint32]float64{}
	}
	r.Running[instance] = requests
}

// add adds another sample, with its traffic multiplied by times.
func (s *Sample) add(o *Sample, times float64) {
	if s.Routes == nil {
		s.Routes, s.Readings = map[RouteID]RouteSample{}, map[string]Reading{}
	}
	s.Counts.Add(&o.Counts, times)
	for p := range s.Keys {
		s.Keys[p].add(o.Keys[p], times)
	}
	for id, r := range o.Routes {
		sum := s.Routes[id]
		sum.add(&r, times)
		s.Routes[id] = sum
	}
	for name, r := range o.Readings {
		s.Readings[name] = s.Readings[name].plus(r)
	}
}

// Merge returns the fleet's sample. Its duration is the longest that any one daemon's samples cover. If
// samples were lost, that is less than the time since the last step.
func Merge(samples []Sample) Sample {
	fleet, seconds := Sample{Observing: true}, map[string]float64{}
	for i := range samples {
		s := &samples[i]
		seconds[s.Daemon] += s.Seconds
		fleet.Seconds, fleet.Observing = max(fleet.Seconds, seconds[s.Daemon]), fleet.Observing && s.Observing
		fleet.add(s, 1)
	}
	fleet.Daemons = len(seconds)
	return fleet
}

// Extrapolate estimates the fleet's sample from that of one daemon, which has the given part of the
// traffic. A daemon uses it when it cannot reach the others.
func (s *Sample) Extrapolate(daemons int, part float64) Sample {
	fleet := Sample{Seconds: s.Seconds, Daemons: daemons}
	fleet.add(s, 1/part)
	return fleet
}
