package sim

import (
	"container/heap"
	"math"
	"math/rand/v2"
)

// A job is a request inside the service. Times are seconds.
type job struct {
	arrived float64
	ends    float64
	group   int     // probeGroup for a probe
	wait    float64 // for a dependency, after its work
	failed  bool
	counted *phaseMeter // the phase that it arrived in
}

const probeGroup = -1

// service is the running model of a Service.
type service struct {
	Service
	random  *rand.Rand
	workers int
	slow    float64
	waiting []job
	working jobHeap
	away    jobHeap // waiting for a dependency
	busy    float64 // worker-seconds so far
	at      float64
}

func (s *service) inside() int { return len(s.waiting) + len(s.working) + len(s.away) }

// advance counts the work done up to now.
func (s *service) advance(now float64) {
	s.busy, s.at = s.busy+float64(min(len(s.working), s.workers))*(now-s.at), now
}

// accept reports whether the service took the job.
func (s *service) accept(j job) bool {
	if s.FailFast && len(s.waiting) >= s.workers {
		return false
	}
	s.waiting = append(s.waiting, j)
	s.start(j.arrived)
	return true
}

func (s *service) start(now float64) {
	for len(s.waiting) > 0 && len(s.working) < s.workers {
		j := s.waiting[0]
		s.waiting = s.waiting[1:]
		j.ends = now + s.vary(s.slow*s.Time.Seconds())
		heap.Push(&s.working, j)
	}
}

func (s *service) nextEnd() float64 { return min(s.working.nextEnd(), s.away.nextEnd()) }

// finish ends the next piece of work or waiting, and reports whether that answers its job.
func (s *service) finish() (j job, answered bool) {
	if s.away.nextEnd() < s.working.nextEnd() {
		return heap.Pop(&s.away).(job), true
	}
	j = heap.Pop(&s.working).(job)
	s.start(j.ends)
	if j.wait > 0 {
		j.ends += j.wait
		heap.Push(&s.away, j)
	}
	return j, j.wait == 0
}

// vary returns a log-normal time with this mean.
func (s *service) vary(mean float64) float64 {
	return mean * math.Exp(s.Spread*(s.random.NormFloat64()-s.Spread/2))
}

func (s *service) pause(seconds float64) {
	for i := range s.working {
		s.working[i].ends += seconds
	}
}

// jobHeap has the earliest end first.
type jobHeap []job

func (h jobHeap) nextEnd() float64 {
	if len(h) == 0 {
		return math.Inf(1)
	}
	return h[0].ends
}

func (h jobHeap) Len() int           { return len(h) }
func (h jobHeap) Less(i, j int) bool { return h[i].ends < h[j].ends }
func (h jobHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *jobHeap) Push(x any)        { *h = append(*h, x.(job)) }

func (h *jobHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
