package sim

import (
	"cmp"
	"math"

	"github.com/adaptived/adaptived/controller"
)

// A meter builds a Result.
type meter struct {
	scenario   *Scenario
	percentile float64
	ended      float64 // when the last phase ended

	phases []*phaseMeter
	series []Point
	recent span // since the last point
}

// A request is what a meter remembers of one arrival.
type request struct {
	arrived float64
	group   int
	phase   *phaseMeter
}

// A span is the answers of some stretch of time.
type span struct {
	latencies []float64
	inTime    float64
}

// A share counts the requests of one group, by when they arrived.
type share struct{ offered, admitted, served float64 }

type phaseMeter struct {
	name                string
	start, settled, end float64
	capacity, deadline  float64

	answers, opening      span
	refused               int
	shares                []share // by group, once settled
	openingShare          share   // the first group's
	offered, denied, good []int   // by group
}

func newMeter(s *Scenario) meter {
	m := meter{scenario: s, ended: math.Inf(1)}
	m.percentile, _, _ = s.Goal()
	return m
}

func (m *meter) begin(p Phase, now, capacity float64) {
	_, _, deadline := m.scenario.Goal()
	groups := len(m.scenario.Groups)
	m.phases = append(m.phases, &phaseMeter{
		name: p.Name, start: now, settled: now + m.scenario.Settle.Seconds(), end: now + p.Length.Seconds(),
		capacity: capacity, deadline: cmp.Or(m.scenario.Deadline.Seconds(), deadline+2*p.Wait.Seconds()),
		shares: make([]share, groups), offered: make([]int, groups), denied: make([]int, groups), good: make([]int, groups),
	})
}

func (m *meter) current() *phaseMeter { return m.phases[len(m.phases)-1] }

// count changes each share that the request belongs to.
func (r request) count(change func(*share)) {
	if r.arrived >= r.phase.settled {
		change(&r.phase.shares[r.group])
	}
	if r.group == 0 && r.arrived < r.phase.start+Opening.Seconds() {
		change(&r.phase.openingShare)
	}
}

func (m *meter) offer(now float64, group int) request {
	r := request{now, group, m.current()}
	r.phase.offered[group]++
	r.count(func(s *share) { s.offered++ })
	return r
}

func (m *meter) admit(r request) { r.count(func(s *share) { s.admitted++ }) }

func (m *meter) deny(r request) { r.phase.denied[r.group]++ }

func (m *meter) refuse(now float64) {
	if p := m.current(); now >= p.settled {
		p.refused++
	}
}

// answer reports whether an answer is good: successful, and within the deadline.
func (m *meter) answer(r request, now, latency float64, failed bool) (good bool) {
	count, p := 0.0, m.current()
	if good = !failed && latency <= r.phase.deadline; good {
		count = 1
		r.phase.good[r.group]++
		r.count(func(s *share) { s.served++ })
	}
	if now > m.ended {
		return good
	}
	m.recent = span{append(m.recent.latencies, latency), m.recent.inTime + count}
	if now >= p.settled {
		p.answers = span{append(p.answers.latencies, latency), p.answers.inTime + count}
	}
	if now < p.start+Opening.Seconds() {
		p.opening.inTime += count
	}
	return good
}

func (m *meter) point(now, memory float64, v controller.View) {
	if now > m.ended {
		return
	}
	p := Point{
		At: now, Capacity: m.current().capacity, Goodput: m.recent.inTime / pointEvery, Latency: percentile(m.recent.latencies, m.percentile),
		Memory: memory, Budget: v.Budget, Scale: math.Inf(1), Phase: v.Phase, Routes: v.Routes,
	}
	for _, priority := range v.Priorities {
		p.Scale = min(p.Scale, priority.Scale)
	}
	m.series, m.recent = append(m.series, p), span{latencies: m.recent.latencies[:0]}
}

func (m *meter) result() Result {
	result := Result{Series: m.series}
	for _, p := range m.phases {
		r := PhaseResult{
			Name: p.name, Goodput: p.answers.inTime / max(0, p.end-p.settled) / p.capacity,
			Latency: percentile(p.answers.latencies, m.percentile), Errors: float64(p.refused) / float64(p.refused+len(p.answers.latencies)),
			Opening: p.opening.inTime / min(p.end-p.start, Opening.Seconds()) / p.capacity, OpeningServed: p.openingShare.served / p.openingShare.offered,
			Offered: p.offered, Denied: p.denied, Good: p.good,
		}
		var all share
		for _, s := range p.shares {
			r.Served = append(r.Served, s.served/s.offered)
			all.offered, all.admitted = all.offered+s.offered, all.admitted+s.admitted
		}
		r.Admitted = all.admitted / all.offered
		result.Phases = append(result.Phases, r)
	}
	return result
}
