package sim

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/limiter"
)

// epoch is when every run starts.
var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

const retryAfter = 0.1 // seconds

// A world is one run. Times are seconds from its start.
type world struct {
	Scenario
	law     Law
	random  *rand.Rand
	now     float64
	phase   Phase
	service service
	fleet   []*daemon
	meter   meter

	arrivals []float64 // the next of each group
	retries  []attempt // by due time
	crowd    uint32
	request  limiter.Request

	seen       observed
	deliveries []delivery
	probes     []float64 // starts of those still out
	nextReport float64
	nextProbe  float64
	nextPause  float64
	nextPoint  float64

	aimdScale, aimdNext float64
	aimdReadings        map[string]controller.Reading
}

type attempt struct {
	due   float64
	group int
	key   uint32
	left  int // retries
}

// Run plays the scenario under a law.
func Run(ctx context.Context, s Scenario, law Law) (Result, error) {
	w := &world{Scenario: s, law: law, random: rand.New(rand.NewPCG(s.Seed, 0)), aimdScale: 1}
	w.aimdReadings = map[string]controller.Reading{}
	w.service = service{Service: s.Service, random: w.random}
	w.meter = newMeter(&w.Scenario)
	w.request.Checks = make([]limiter.Check, 1)
	w.nextReport, w.nextPoint, w.nextProbe = 0.013, pointEvery, math.Inf(1) // out of step with the loops
	if w.probed() {
		w.nextProbe = 0.1
	}
	w.startFleet()
	for _, phase := range s.Phases {
		if err := w.play(ctx, phase); err != nil {
			return Result{}, err
		}
	}
	for w.service.inside() > 0 { // to learn which of the last requests are in time
		if j, answered := w.service.finish(); answered && j.group != probeGroup {
			w.meter.answer(j)
		}
	}
	return w.meter.result(), nil
}

func (w *world) clock() time.Time { return epoch.Add(time.Duration(math.Round(w.now * 1e9))) }

func (w *world) play(ctx context.Context, phase Phase) error {
	w.enter(phase)
	end := w.now + phase.Length.Seconds()
	w.meter.begin(phase, w.now, w.capacity())
	for {
		arrival, d := slices.Min(w.arrivals), slices.MinFunc(w.alive(), func(a, b *daemon) int { return cmp.Compare(a.nextTick, b.nextTick) })
		retry := math.Inf(1)
		if len(w.retries) > 0 {
			retry = w.retries[0].due
		}
		w.now = min(end, arrival, retry, w.service.nextEnd(), d.nextTick, w.nextReport, w.nextProbe, w.nextPause, w.nextPoint)
		w.service.advance(w.now)

		var err error
		switch w.now {
		case end:
			return nil
		case arrival:
			err = w.arrive(slices.Index(w.arrivals, arrival))
		case retry:
			a := w.retries[0]
			w.retries = w.retries[1:]
			err = w.try(a)
		case w.service.nextEnd():
			if j, answered := w.service.finish(); answered {
				w.answer(j)
			}
		case d.nextTick:
			w.tick(ctx, d)
			err = ctx.Err()
		default:
			w.chores()
		}
		if err != nil {
			return err
		}
	}
}

// chores does whichever periodic event is due.
func (w *world) chores() {
	switch w.now {
	case w.nextReport:
		w.report()
		w.nextReport += cmp.Or(w.Service.ReportEvery.Seconds(), 0.05)
	case w.nextProbe:
		if w.service.accept(w.newJob(probeGroup)) {
			w.probes = append(w.probes, w.now)
		}
		w.nextProbe += w.Target.Interval.Seconds()
	case w.nextPause:
		w.service.pause(w.phase.Pause.Seconds())
		w.nextPause += w.phase.PauseEvery.Seconds()
	case w.nextPoint:
		w.meter.point(w.now, w.memory(), w.alive()[0].loop.View())
		w.nextPoint += pointEvery
	}
}

func (w *world) enter(phase Phase) {
	w.phase, w.nextPause = phase, math.Inf(1)
	if phase.PauseEvery > 0 {
		w.nextPause = w.now + phase.PauseEvery.Seconds()
	}
	w.service.workers = max(1, int(math.Round(float64(w.Service.Workers)*phase.Capacity)))
	// What whole workers cannot express, their speed does.
	w.service.slow = cmp.Or(phase.Slowdown, 1) * float64(w.service.workers) / (float64(w.Service.Workers) * phase.Capacity)
	w.service.start(w.now)
	w.arrivals = make([]float64, len(w.Groups))
	for g := range w.Groups {
		w.schedule(g)
	}
}

func (w *world) capacity() float64 {
	return w.Service.Capacity() * w.phase.Capacity / cmp.Or(w.phase.Slowdown, 1)
}

func (w *world) schedule(g int) {
	rate := (w.Groups[g].Steady + w.Groups[g].Surge*w.phase.Load) * w.Service.Capacity()
	w.arrivals[g] = w.now + w.random.ExpFloat64()/rate
}

func (w *world) arrive(g int) error {
	w.schedule(g)
	w.crowd++
	key := w.crowd % (1 << 24)
	if keys := w.Groups[g].Keys; keys > 0 {
		key = uint32(w.random.IntN(keys))
	}
	w.meter.offer(w.now, g)
	return w.try(attempt{group: g, key: key, left: w.Groups[g].Retries})
}

func (w *world) try(a attempt) error {
	allowed, err := w.check(a)
	if err != nil {
		return err
	}
	switch j := w.newJob(a.group); {
	case !allowed:
		w.meter.deny(a.group)
	case w.service.accept(j):
		w.meter.admit(w.now, a.group)
		return nil
	default:
		w.seen.refused++
		w.meter.refuse(w.now)
	}
	if a.left > 0 {
		a.due, a.left = w.now+retryAfter, a.left-1
		w.retries = append(w.retries, a)
	}
	return nil
}

func (w *world) check(a attempt) (allowed bool, err error) {
	group, d := w.Groups[a.group], w.pick()
	if group.Sticky {
		d = w.fleet[len(w.fleet)-1]
	}
	if group.Bypass {
		return true, nil
	}
	// Keys are addresses, which suit every key type.
	c := &w.request.Checks[0]
	c.Key = netip.AddrFrom4([4]byte{byte(a.group), byte(a.key >> 16), byte(a.key >> 8), byte(a.key)}).AppendTo(c.Key[:0])
	c.Policy, c.Cost = append(c.Policy[:0], group.Policy...), max(1, group.Cost)
	decision, err := d.limiter.Decide(&w.request, w.clock())
	return decision.Reason.Allows(), err
}

func (w *world) newJob(group int) job {
	j, p := job{arrived: w.now, group: group, counted: w.meter.current()}, &w.phase
	if p.Wait > 0 && (p.WaitShare == 0 || w.random.Float64() < p.WaitShare) {
		j.wait = w.service.vary(p.Wait.Seconds())
	}
	j.failed = p.FailShare > 0 && w.random.Float64() < p.FailShare
	return j
}

func (w *world) answer(j job) {
	latency := j.ends - j.arrived
	if j.group == probeGroup {
		w.probes = slices.DeleteFunc(w.probes, func(start float64) bool { return start <= j.arrived })
		w.seen.probes = append(w.seen.probes, latency)
		return
	}
	w.meter.answer(j)
	if timeout := w.Service.Timeout.Seconds(); timeout > 0 && latency > timeout {
		latency, j.failed = timeout, true
	}
	w.seen.latencies = append(w.seen.latencies, latency)
	if j.failed {
		w.seen.failed++
	}
}
