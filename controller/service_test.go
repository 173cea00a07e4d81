package controller

import (
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A service has one route, no queue, and a daemon of its own, on the test's clock.
type service struct {
	*Loop
	now     time.Time
	latency func(key uint64) time.Duration

	requests uint64
	running  []request
	reading  Reading
}

type request struct {
	tag        Tag
	began, end time.Time
}

func newService() *service {
	s := &service{now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	s.Loop = NewLoop(Options{Target: targetWith(latencySignal), Log: testkit.Quiet, Read: func() map[string]Reading {
		defer func() { s.reading = Reading{} }()
		return map[string]Reading{"latency": s.reading}
	}})
	return s
}

// run offers 200 requests a second, from the keys 0 to 9 in turn.
func (s *service) run(t *testing.T, length time.Duration) {
	g := s.Gate()
	for end := s.now.Add(length); s.now.Before(end); s.now = s.now.Add(5 * time.Millisecond) {
		s.requests++
		key := s.requests % 10
		c := Claim{Priority: Normal, Key: keyHash(key), Cost: 1, Route: g.Route([]byte("GET"), nil, []byte("/search"))}
		if g.Admit(&c, s.now) {
			s.running = append(s.running, request{c.Tag(), s.now, s.now.Add(s.latency(key))})
		}
		s.running = slices.DeleteFunc(s.running, func(r request) bool {
			if r.end.After(s.now) {
				return false
			}
			seconds := r.end.Sub(r.began).Seconds()
			g.End(End{Tag: r.tag, Seconds: seconds, Requests: 1})
			s.reading.AddLatency(seconds)
			return true
		})
		s.Tick(t.Context(), s.now)
	}
}

func keyHash(key uint64) uint64 { return hashOf(key, nil) }
