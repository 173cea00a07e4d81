package sim

import (
	"math"
	"math/rand/v2"
)

// A load is a route's traffic, in requests a second. A request holds a worker for work seconds, and then
// waits for something else for wait seconds. Both are the means of log-normal times.
type load struct{ rate, work, wait float64 }

// An endpoint is one route of a generated service.
type endpoint struct {
	before, after load    // the event
	clump         int     // requests that arrive together
	workers       int     // of a pool apart from the service's; 0 shares the service's
	cached        float64 // the share of requests that a cache answers
	drift         func(at float64) float64
	unscored      bool // it is to blame, or the overload cannot reach it
}

// A generated service has room for its traffic, until its event happens.
type generated struct {
	endpoints []endpoint
	workers   int
	sigma     float64
	history   float64 // seconds of traffic before the event
	pause     float64 // seconds for which the service stands still at the event
	templates bool    // checks name their route; otherwise they give only a path
	possible  float64 // the share of the scored requests that the service can answer
	thrash    float64 // see Service
	proxied   bool    // a proxy's log reports, and callers hang up at twice their deadline

	// These serve to draw the event.
	random      *rand.Rand
	total, busy float64   // requests a second, and the workers that they keep busy
	one         *endpoint // a random one
}

// between draws a number whose logarithm is uniform.
func (s *generated) between(low, high float64) float64 {
	return low * math.Pow(high/low, s.random.Float64())
}

// generate draws a service of 4 to 120 routes, with 20 to 400 requests a second among them by Zipf's law.
// A tenth of the routes work for long, a tenth wait for up to 0.8 s, and a twentieth wait for seconds.
func generate(seed uint64) *generated {
	s := &generated{random: rand.New(rand.NewPCG(seed, 77)), history: 120, possible: 1}
	n := int(s.between(4, 120))
	s.total, s.endpoints = s.between(20, 400), make([]endpoint, n)
	s.sigma = 0.3 + 0.6*s.random.Float64()
	var zipf float64
	for i := range n {
		zipf += 1 / float64(i+1)
	}
	for i := range s.endpoints {
		l := load{rate: s.total / float64(i+1) / zipf, work: s.between(0.003, 0.06)}
		switch x := s.random.Float64(); {
		case x < 0.10:
			l.work = s.between(0.1, 0.8)
		case x < 0.20:
			l.wait = s.between(0.1, 0.8)
		case x < 0.25:
			l.wait = s.between(1, 5)
		}
		s.endpoints[i] = endpoint{before: l, after: l, clump: 1}
		if s.random.Float64() < 0.2 {
			s.endpoints[i].clump = 2 + s.random.IntN(9)
		}
		s.busy += l.rate * l.work
	}
	s.workers = int(math.Ceil(s.busy/(0.25+0.25*s.random.Float64()) + 3))
	s.templates = s.random.IntN(2) == 0
	s.one = &s.endpoints[s.random.IntN(n)]
	return s
}

// room returns by what factor the service's work may grow before every worker is busy.
func (s *generated) room() float64 { return float64(s.workers) / s.busy }

func (s *generated) each(change func(i int, e *endpoint)) {
	for i := range s.endpoints {
		change(i, &s.endpoints[i])
	}
}
