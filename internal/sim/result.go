package sim

import (
	"math"
	"slices"

	"github.com/adaptived/adaptived/controller"
)

// pointEvery is the step of a Result's series, in seconds.
const pointEvery = 0.5

// A Result is what a run measured.
type Result struct {
	Phases []PhaseResult
	Series []Point
}

// A PhaseResult covers a phase from the scenario's Settle on.
type PhaseResult struct {
	Name    string
	Goodput float64   // answered in time, as a share of capacity
	Latency float64   // seconds, at the target's percentile; NaN if nothing finished
	Errors  float64   // the share of admitted requests that the service refused
	Served  []float64 // the share of each group's requests
	Denied  int       // in the whole phase
}

// A Point is half a second of a run. Rates are requests a second.
type Point struct {
	At, Capacity, Goodput, Latency, Memory float64
	Budget, Scale                          float64
	Phase                                  controller.Phase
}

// Goal returns the percentile that a run is judged by, its threshold, and the
// deadline for an answer in time: twice the threshold. Without a latency signal
// the threshold is ten times a request's work.
func (s *Scenario) Goal() (percentile, threshold, deadline float64) {
	percentile, threshold = 95, 10*s.Service.Time.Seconds()
	for _, sig := range s.Target.Signals {
		if sig.Kind == controller.Latency {
			threshold = sig.Threshold
			if sig.Percentile > 0 {
				percentile = sig.Percentile
			}
		}
	}
	return percentile, threshold, 2 * threshold
}

// A meter builds a Result.
type meter struct {
	Result
	settle, percentile, deadline float64

	from            float64 // when this phase starts to count
	offered, served []float64
	denied, failed  int
	latencies       []float64
	recent          []float64 // since the last point
}

func newMeter(s *Scenario) meter {
	m := meter{settle: s.Settle.Seconds(), offered: make([]float64, len(s.Groups)), served: make([]float64, len(s.Groups))}
	m.percentile, _, m.deadline = s.Goal()
	return m
}

func (m *meter) begin(now float64) {
	m.from, m.denied, m.failed, m.latencies = now+m.settle, 0, 0, m.latencies[:0]
	clear(m.offered)
	clear(m.served)
}

func (m *meter) offer(now float64, group int) {
	if now >= m.from {
		m.offered[group]++
	}
}

func (m *meter) admit(now float64, group int) {
	if now >= m.from {
		m.served[group]++
	}
}

func (m *meter) deny() { m.denied++ }

func (m *meter) fail(now float64) {
	if now >= m.from {
		m.failed++
	}
}

func (m *meter) finish(now, latency float64) {
	m.recent = append(m.recent, latency)
	if now >= m.from {
		m.latencies = append(m.latencies, latency)
	}
}

func (m *meter) point(now, capacity, memory float64, v controller.View) {
	p := Point{
		At: now, Capacity: capacity, Goodput: m.inTime(m.recent) / pointEvery, Latency: percentile(m.recent, m.percentile),
		Memory: memory, Budget: v.Budget, Scale: math.Inf(1), Phase: v.Phase,
	}
	for _, priority := range v.Priorities {
		p.Scale = min(p.Scale, priority.Scale)
	}
	m.Series, m.recent = append(m.Series, p), m.recent[:0]
}

func (m *meter) end(phase Phase, now, capacity float64) {
	r := PhaseResult{
		Name: phase.Name, Goodput: m.inTime(m.latencies) / (now - m.from) / capacity, Denied: m.denied,
		Latency: percentile(m.latencies, m.percentile), Errors: float64(m.failed) / float64(m.failed+len(m.latencies)),
	}
	for g, offered := range m.offered {
		r.Served = append(r.Served, m.served[g]/offered)
	}
	m.Phases = append(m.Phases, r)
}

func (m *meter) inTime(latencies []float64) (n float64) {
	for _, l := range latencies {
		if l <= m.deadline {
			n++
		}
	}
	return n
}

// percentile sorts values.
func percentile(values []float64, p float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	slices.Sort(values)
	return values[max(0, int(math.Ceil(float64(len(values))*p/100))-1)]
}
