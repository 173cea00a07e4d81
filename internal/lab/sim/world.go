package sim

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/limiter"
)

// A world is one run.
type world struct {
	Scenario
	*clock
	law   Law
	phase Phase
	era   int // counts the phases, so that an earlier one's timers do nothing
	err   error

	server *server
	pools  map[int]*server // by group, for those with workers of their own
	slow   float64         // the factor on all work
	fleet  []*daemon
	meter  meter

	crowd    uint32
	request  limiter.Request
	inFlight map[controller.RouteID]int
	inside   int // requests that are not yet answered

	seen   observed
	probes []float64 // when each unanswered HTTP probe began
	aimd   aimd
}

// Run plays the scenario under a law.
func Run(ctx context.Context, s Scenario, law Law) (Result, error) {
	w := &world{Scenario: s, law: law, clock: &clock{random: rand.New(rand.NewPCG(s.Seed, 0))}}
	w.server, w.pools = &server{clock: w.clock, thrash: s.Service.Thrash}, map[int]*server{}
	for g, group := range s.Groups {
		if group.Workers > 0 {
			w.pools[g] = &server{clock: w.clock, workers: group.Workers}
		}
	}
	w.meter, w.inFlight = newMeter(&w.Scenario), map[controller.RouteID]int{}
	w.request.Checks = make([]limiter.Check, 1)
	w.startFleet(ctx)
	w.startSignals()
	w.every(pointEvery, pointEvery, func() { w.meter.point(w.now, w.memory(), w.alive()[0].loop.View()) })
	for _, phase := range s.Phases {
		w.enter(phase)
		w.play(ctx, w.now+phase.Length.Seconds())
	}
	// Clients stop, and the last requests have until their deadline.
	w.era++
	w.meter.ended = w.now
	w.play(ctx, w.now+w.meter.current().deadline)
	return w.meter.result(), w.err
}

func (w *world) play(ctx context.Context, end float64) {
	for w.err == nil && w.step(end) {
		w.err = cmp.Or(w.err, ctx.Err())
	}
}

func (w *world) enter(phase Phase) {
	w.phase = phase
	w.era++
	w.server.advance()
	w.server.workers = max(1, int(math.Round(float64(w.Service.Workers)*phase.Capacity)))
	// The workers were rounded to a whole number, so adjust their speed to keep the capacity exact.
	w.slow = cmp.Or(phase.Slowdown, 1) * float64(w.server.workers) / (float64(w.Service.Workers) * phase.Capacity)
	w.server.start()
	w.meter.begin(phase, w.now, w.Service.Capacity()*phase.Capacity/cmp.Or(phase.Slowdown, 1)*(1-phase.FailShare))
	if phase.Pause > 0 {
		w.keepPausing(phase.PauseEvery.Seconds())
	}
	for g := range w.Groups {
		w.startClients(g)
	}
}

// soon is like after, but does nothing if the phase has ended by then.
func (w *world) soon(seconds float64, do func()) {
	era := w.era
	w.after(seconds, func() {
		if era == w.era {
			do()
		}
	})
}

func (w *world) keepPausing(wait float64) {
	w.soon(wait, func() {
		w.server.pause(w.phase.Pause.Seconds())
		if wait > 0 {
			w.keepPausing(wait)
		}
	})
}

// serve gives the service a request of a group, and reports whether the service took it. It calls
// done with the answer. A request that is abandoned before its work begins may be dropped.
func (w *world) serve(g int, abandoned *bool, done func(failed bool)) bool {
	group, server, p := &w.Groups[g], cmp.Or(w.pools[g], w.server), w.phase
	if w.Service.FailFast && len(server.waiting) >= server.workers {
		return false
	}
	w.inside++
	answer := func() {
		w.inside--
		done(p.FailShare > 0 && w.random.Float64() < p.FailShare)
	}
	server.accept(job{
		work: func() float64 {
			mean := w.Service.Time.Seconds()
			switch {
			case *abandoned && w.Service.DropsAbandoned:
				return 0
			case group.Work != nil:
				mean = group.Work(w.now)
			}
			return w.about(w.slow*mean, w.Service.Spread)
		},
		done: func() {
			wait := p.Wait.Seconds()
			if group.Wait != nil {
				wait = group.Wait(w.now)
			}
			if wait == 0 || p.WaitShare > 0 && w.random.Float64() >= p.WaitShare {
				answer()
				return
			}
			w.after(w.about(wait, w.Service.Spread), answer)
		},
	})
	return true
}
