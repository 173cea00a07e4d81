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
	group   int // probeGroup for a probe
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
	busy    float64 // worker-seconds so far
	at      float64
}

func (s *service) inside() int { return len(s.waiting) + len(s.working) }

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
		j.ends = now + s.slow*s.Time.Seconds()*math.Exp(s.Spread*(s.random.NormFloat64()-s.Spread/2))
		heap.Push(&s.working, j)
	}
}

func (s *service) nextEnd() float64 {
	if len(s.working) == 0 {
		return math.Inf(1)
	}
	return s.working[0].ends
}

func (s *service) finish() job {
	j := heap.Pop(&s.working).(job)
	s.start(j.ends)
	return j
}

func (s *service) pause(seconds float64) {
	for i := range s.working {
		s.working[i].ends += seconds
	}
}

// jobHeap has the earliest end first.
type jobHeap []job

func (h jobHeap) Len() int           { return len(h) }
func (h jobHeap) Less(i, j int) bool { return h[i].ends < h[j].ends }
func (h jobHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *jobHeap) Push(x any)        { *h = append(*h, x.(job)) }

func (h *jobHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
