package sim

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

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
	pools  map[int]*server // by their number of workers
	slow   float64         // the factor on all work
	fleet  []*daemon
	meter  meter

	arrivals *rand.Rand // draws the requests, so that they are the same under every law
	crowd    uint32     // counts arrivals, to give each a new key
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
	s.arrivals = rand.New(rand.NewPCG(scenario.Seed, 1))
	for _, group := range scenario.Groups {
		if group.Workers > 0 {
			s.pools[group.Workers] = &server{clock: s.clock, workers: group.Workers}
		}
	}
	s.meter, s.inFlight = newMeter(&s.Scenario), map[controller.RouteID]int{}
	s.request.Checks = make([]limiter.Check, 1)
	s.startFleet(ctx)
	s.startSignals()
	if !scenario.Brief {
		s.every(pointEvery, pointEvery, func() { s.meter.point(s.now, s.memory(), s.alive()[0].loop.View()) })
	}
	for _, phase := range scenario.Phases {
		s.enter(phase)
		s.play(ctx, s.now+phase.Length.Seconds())
	}
	// Clients stop, and the last requests have until their deadline.
	s.phaseNumber++
	s.meter.ended = s.now
	s.play(ctx, s.now+slices.Max(s.meter.current().deadlines))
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
	for g := 0; g < len(s.Groups) && !phase.Idle; g++ {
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

// A size is how long one request takes, as factors on its group's mean work and mean wait.
type size struct {
	work, wait float64
	cached     bool
}

// cacheHit is the seconds that an answer from a cache takes.
const cacheHit = 0.001

func (s *simulation) drawSize(g int) size {
	group, n := &s.Groups[g], size{work: logNormal(s.arrivals, s.Service.Spread)}
	if group.Wait != nil || s.phase.Wait > 0 {
		n.wait = logNormal(s.arrivals, s.Service.Spread)
	}
	n.cached = group.Cached > 0 && s.arrivals.Float64() < group.Cached
	return n
}

// serve gives the service a request of a group, and reports whether the service took it. It calls
// done with the answer. A request that is abandoned before its work begins may be dropped.
func (s *simulation) serve(g int, n size, abandoned *bool, done func(failed bool)) bool {
	group, server := &s.Groups[g], s.server
	if group.Workers > 0 {
		server = s.pools[group.Workers]
	}
	if s.Service.FailFast && len(server.waiting) >= server.workers {
		return false
	}
	s.inside++
	failShare, waitShare, phaseWait := s.phase.FailShare, s.phase.WaitShare, s.phase.Wait.Seconds()
	answer := func() {
		s.inside--
		done(failShare > 0 && s.random.Float64() < failShare)
	}
	if n.cached {
		s.after(cacheHit*n.work, answer)
		return true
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
			return s.slow * mean * n.work
		},
		done: func() {
			wait := phaseWait
			if group.Wait != nil {
				wait = group.Wait(s.now)
			}
			if wait == 0 || waitShare > 0 && s.random.Float64() >= waitShare {
				answer()
				return
			}
			s.after(wait*n.wait, answer)
		},
	})
	return true
}
