package sim

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/limiter"
)

// A simulation is one run of a scenario.
type simulation struct {
	Scenario
	*clock
	law         Law
	phase       Phase
	phaseNumber int // counts the phases, so that an earlier phase's timers do nothing
	err         error

	server *server
	pools  map[int]*server // by group, for those with workers of their own
	slow   float64         // the factor on all work
	fleet  []*daemon
	meter  meter

	crowd    uint32 // counts arrivals, to give each a new key
	request  limiter.Request
	inFlight map[controller.RouteID]int
	inside   int // requests that are not yet answered

	seen   observed
	probes []float64 // when each unanswered HTTP probe began
	aimd   aimd
}

// Run plays the scenario under a law.
func Run(ctx context.Context, scenario Scenario, law Law) (Result, error) {
	s := &simulation{Scenario: scenario, law: law, clock: &clock{random: rand.New(rand.NewPCG(scenario.Seed, 0))}}
	s.server, s.pools = &server{clock: s.clock, thrash: scenario.Service.Thrash}, map[int]*server{}
	for g, group := range scenario.Groups {
		if group.Workers > 0 {
			s.pools[g] = &server{clock: s.clock, workers: group.Workers}
		}
	}
	s.meter, s.inFlight = newMeter(&s.Scenario), map[controller.RouteID]int{}
	s.request.Checks = make([]limiter.Check, 1)
	s.startFleet(ctx)
	s.startSignals()
	s.every(pointEvery, pointEvery, func() { s.meter.point(s.now, s.memory(), s.alive()[0].loop.View()) })
	for _, phase := range scenario.Phases {
		s.enter(phase)
		s.play(ctx, s.now+phase.Length.Seconds())
	}
	// Clients stop, and the last requests have until their deadline.
	s.phaseNumber++
	s.meter.ended = s.now
	s.play(ctx, s.now+s.meter.current().deadline)
	return s.meter.result(), s.err
}

func (s *simulation) play(ctx context.Context, end float64) {
	for s.err == nil && s.step(end) {
		s.err = cmp.Or(s.err, ctx.Err())
	}
}

func (s *simulation) enter(phase Phase) {
	s.phase = phase
	s.phaseNumber++
	s.server.advance()
	s.server.workers = max(1, int(math.Round(float64(s.Service.Workers)*phase.Capacity)))
	// The workers were rounded to a whole number, so adjust their speed to keep the capacity exact.
	s.slow = cmp.Or(phase.Slowdown, 1) * float64(s.server.workers) / (float64(s.Service.Workers) * phase.Capacity)
	s.server.start()
	s.meter.begin(phase, s.now, s.Service.Capacity()*phase.Capacity/cmp.Or(phase.Slowdown, 1)*(1-phase.FailShare))
	if phase.Pause > 0 {
		s.keepPausing(phase.PauseEvery.Seconds())
	}
	for g := range s.Groups {
		s.startClients(g)
	}
}

// afterInPhase is like after, but does nothing if the phase has ended by then.
func (s *simulation) afterInPhase(seconds float64, do func()) {
	phaseNumber := s.phaseNumber
	s.after(seconds, func() {
		if phaseNumber == s.phaseNumber {
			do()
		}
	})
}

func (s *simulation) keepPausing(wait float64) {
	s.afterInPhase(wait, func() {
		s.server.pause(s.phase.Pause.Seconds())
		if wait > 0 {
			s.keepPausing(wait)
		}
	})
}

// serve gives the service a request of a group, and reports whether the service took it. It calls
// done with the answer. A request that is abandoned before its work begins may be dropped.
func (s *simulation) serve(g int, abandoned *bool, done func(failed bool)) bool {
	group, server, p := &s.Groups[g], cmp.Or(s.pools[g], s.server), s.phase
	if s.Service.FailFast && len(server.waiting) >= server.workers {
		return false
	}
	s.inside++
	answer := func() {
		s.inside--
		done(p.FailShare > 0 && s.random.Float64() < p.FailShare)
	}
	server.accept(job{
		work: func() float64 {
			mean := s.Service.Time.Seconds()
			switch {
			case *abandoned && s.Service.DropsAbandoned:
				return 0
			case group.Work != nil:
				mean = group.Work(s.now)
			}
			return s.about(s.slow*mean, s.Service.Spread)
		},
		done: func() {
			wait := p.Wait.Seconds()
			if group.Wait != nil {
				wait = group.Wait(s.now)
			}
			if wait == 0 || p.WaitShare > 0 && s.random.Float64() >= p.WaitShare {
				answer()
				return
			}
			s.after(s.about(wait, s.Service.Spread), answer)
		},
	})
	return true
}
