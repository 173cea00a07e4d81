package law

import (
	"slices"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A model is a service with one route and no randomness, under the law. Its requests come evenly.
type model struct {
	State
	target *Target

	rate, work float64 // requests a second, and the seconds that each holds a worker
	dependency float64 // the seconds that a request then waits
	patience   float64 // the seconds after which a caller gives up; 0 is never
	pin        *Pin

	free    []float64 // when each worker is next free
	running []job
	owed    float64 // the part of a request that has yet to arrive
	tokens  float64
}

type job struct{ began, ends float64 }

func newModel(workers int) *model {
	return &model{State: NewState(), target: target(latency), rate: 100, work: 0.02, free: make([]float64, workers)}
}

// warm returns a model that has run for a while at half of its capacity.
func warm() *model {
	m := newModel(4)
	m.run(20)
	return m
}

// run plays some seconds, and returns the share of requests shed.
func (m *model) run(seconds float64) (shed float64) {
	var total Flow
	for range int(seconds / tick) {
		route := m.arrive()
		total.Add(route.Counts.Total(), 1)
		m.State = Step(m.target, m.State, m.finish(route), m.pin)
	}
	return total.Shed / max(total.Offered(), 1)
}

func (m *model) arrive() (route RouteSample) {
	var a Allowance
	if r := m.Routes[Other]; r != nil && m.Allowances {
		a = r.Allowance
	}
	if m.Budget == 0 {
		m.tokens = a.Room
	}
	flow := &route.Counts[HeavyClass(Normal)]
	m.owed += m.rate * tick
	for i := 0.0; m.owed >= 1; i, m.owed = i+1, m.owed-1 {
		if m.tokens = min(m.tokens+a.Rate/m.rate, max(1, a.Burst, a.Room)); a.Limit > 0 && m.tokens <= 0 {
			flow.Shed++
			continue
		}
		now, worker := m.Clock+i/m.rate, slices.Index(m.free, slices.Min(m.free))
		m.free[worker] = max(now, m.free[worker]) + m.work
		m.running = append(m.running, job{now, m.free[worker] + m.dependency})
		m.tokens, flow.Admitted = m.tokens-1, flow.Admitted+1
	}
	return route
}

func (m *model) finish(route RouteSample) Sample {
	var r Reading
	m.running = slices.DeleteFunc(m.running, func(j job) bool {
		seconds := j.ends - j.began
		abandoned := m.patience > 0 && seconds > m.patience
		if abandoned {
			seconds = m.patience
		}
		if j.began+seconds > m.Clock+tick {
			return false
		}
		route.Ended++
		route.AddLatency(seconds, 1, abandoned, boundsOf(m.target, m.State))
		r.AddLatency(seconds)
		return true
	})
	if len(m.running) > 0 {
		route.SetRunning(1, float64(len(m.running)))
	}
	return Sample{Seconds: tick, Counts: route.Counts, Routes: RouteSamples{Other: route}, Readings: map[string]Reading{"latency": r}}
}

func (m *model) route() *Route { return m.Routes[Other] }

// stall stops all workers for some seconds.
func (m *model) stall(seconds float64) {
	for i := range m.free {
		m.free[i] = m.Clock + seconds
	}
}

func boundsOf(t *Target, s State) (b Bounds) {
	if r := s.Routes[Other]; r != nil {
		b = r.Bounds(t.Signals[0])
	}
	return b
}

func report(admitted, ended, seconds float64) *RouteSample {
	r := &RouteSample{Ended: ended}
	r.Counts[HeavyClass(Normal)].Admitted = admitted
	r.AddLatency(seconds, ended, false, Bounds{Answered: latency.Threshold})
	return r
}

func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	testkit.Between(t, what, got, 0.98*want, 1.02*want)
}
