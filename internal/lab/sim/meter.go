package sim

import (
	"math"

	"github.com/adaptived/adaptived/controller"
)

// A meter builds a Result.
type meter struct {
	settle, percentile, deadline float64
	groups                       int

	phases []*phaseMeter
	series []Point
	recent span // since the last point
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
	capacity            float64

	answers, opening span
	refused          int
	shares           []share // by group, once settled
	openingShare     share   // the first group's
	offered          int
	denied           []int
}

func newMeter(s *Scenario) meter {
	m := meter{settle: s.Settle.Seconds(), groups: len(s.Groups)}
	m.percentile, _, m.deadline = s.Goal()
	return m
}

func (m *meter) begin(p Phase, now, capacity float64) {
	m.phases = append(m.phases, &phaseMeter{
		name: p.Name, start: now, settled: now + m.settle, end: now + p.Length.Seconds(), capacity: capacity,
		shares: make([]share, m.groups), denied: make([]int, m.groups),
	})
}

func (m *meter) current() *phaseMeter { return m.phases[len(m.phases)-1] }

// count changes each share that a request which arrived at a time belongs to.
func (p *phaseMeter) count(arrived float64, group int, change func(*share)) {
	if arrived >= p.settled {
		change(&p.shares[group])
	}
	if group == 0 && arrived < p.start+Opening.Seconds() {
		change(&p.openingShare)
	}
}

func (m *meter) offer(now float64, group int) {
	m.current().offered++
	m.current().count(now, group, func(s *share) { s.offered++ })
}

func (m *meter) admit(now float64, group int) {
	m.current().count(now, group, func(s *share) { s.admitted++ })
}

func (m *meter) deny(group int) { m.current().denied[group]++ }

func (m *meter) refuse(now float64) {
	if p := m.current(); now >= p.settled {
		p.refused++
	}
}

func (m *meter) answer(j job) {
	latency, inTime, p := j.ends-j.arrived, 0.0, m.current()
	if latency-j.wait <= m.deadline {
		inTime = 1
		j.counted.count(j.arrived, j.group, func(s *share) { s.served++ })
	}
	if j.ends > p.end { // after the run
		return
	}
	m.recent = span{append(m.recent.latencies, latency), m.recent.inTime + inTime}
	if j.ends >= p.settled {
		p.answers = span{append(p.answers.latencies, latency), p.answers.inTime + inTime}
	}
	if j.ends < p.start+Opening.Seconds() {
		p.opening.inTime += inTime
	}
}

func (m *meter) point(now, memory float64, v controller.View) {
	p := Point{
		At: now, Capacity: m.current().capacity, Goodput: m.recent.inTime / pointEvery, Latency: percentile(m.recent.latencies, m.percentile),
		Memory: memory, Budget: v.Budget, Scale: math.Inf(1), Phase: v.Phase,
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
			Offered: p.offered, Denied: p.denied,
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
