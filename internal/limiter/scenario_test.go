package limiter

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/sampler"
)

// A scenario is the limiter, a control loop and a sampler in front of a service, on the test's clock.
type scenario struct {
	*Limiter
	t       *testing.T
	now     time.Time
	random  *rand.Rand
	loop    *controller.Loop
	sampler *sampler.Sampler

	main    *pool // its share of busy workers is the service's CPU
	running []job
	busy    float64 // that share, summed over the milliseconds since the last report
}

// A pool is workers behind one queue.
type pool struct {
	work   time.Duration
	freeAt []time.Time
}

func newPool(workers int, work time.Duration) *pool { return &pool{work, make([]time.Time, workers)} }

type job struct {
	tag        controller.Tag
	began, end time.Time
	then       func()
}

const reportEvery = 50 // milliseconds

// newScenario takes a config that has the target api and the policy plan.
func newScenario(t *testing.T, text string, main *pool) *scenario {
	c, err := config.Parse("test", []byte(text), config.Overrides{})
	testkit.OK(t, err)
	w := &scenario{t: t, now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), random: rand.New(rand.NewPCG(1, 0)), main: main}
	w.Limiter = New(fallback.New(fallback.Options{MaxKeys: 1000, Now: func() time.Time { return w.now }, Log: testkit.Quiet}))
	w.sampler = sampler.New(c.Targets[0].Specs, c.Targets[0].Interval, testkit.Quiet)
	w.loop = controller.NewLoop(controller.Options{Target: c.Targets[0].Target, Read: w.sampler.Read, Log: testkit.Quiet})
	w.Configure(c.Policies, &c.Routes, map[string]*controller.Gate{"api": w.loop.Gate()})
	return w
}

func (w *scenario) decide(op buckets.Op, key, path string, cost int64) (Decision, controller.Tag) {
	r := &Request{Op: op, Checks: []Check{{Key: []byte(key), Policy: []byte("plan"), Cost: cost}}, Route: Route{Method: []byte("GET"), Path: []byte(path)}}
	d, err := w.Decide(r, w.now)
	testkit.OK(w.t, err)
	return d, r.Tag
}

// request checks a request, and has the pool serve it if it is allowed.
func (w *scenario) request(key, path string, p *pool) Decision {
	d, tag := w.decide(buckets.Take, key, path, 1)
	if d.Reason.Allows() {
		w.serve(p, tag, func() {})
	}
	return d
}

// serve queues a request, and calls then once it is answered.
func (w *scenario) serve(p *pool, tag controller.Tag, then func()) {
	worker := slices.Index(p.freeAt, slices.MinFunc(p.freeAt, time.Time.Compare))
	if p.freeAt[worker].Before(w.now) {
		p.freeAt[worker] = w.now
	}
	p.freeAt[worker] = p.freeAt[worker].Add(p.work)
	w.running = append(w.running, job{tag, w.now, p.freeAt[worker], then})
}

// A stream is requests that arrive at random, so many a second.
type stream struct {
	rate float64
	send func()
}

func (w *scenario) run(length time.Duration, streams ...stream) {
	for ms := range length.Milliseconds() {
		w.now = w.now.Add(time.Millisecond)
		for _, s := range streams {
			if w.random.Float64() < s.rate/1000 {
				s.send()
			}
		}
		for _, at := range w.main.freeAt {
			if at.After(w.now) {
				w.busy += 1 / float64(len(w.main.freeAt))
			}
		}
		if (ms+1)%reportEvery == 0 {
			w.report()
		}
		w.loop.Tick(w.t.Context(), w.now)
	}
}

// report reports as the middleware does.
func (w *scenario) report() {
	r := sampler.Report{CPU: new(w.busy / reportEvery), InFlight: map[controller.RouteID]int{}}
	w.running, w.busy = slices.DeleteFunc(w.running, func(j job) bool {
		if j.end.After(w.now) {
			r.InFlight[j.tag.Route]++
			return false
		}
		r.Latencies, r.Tags = append(r.Latencies, j.end.Sub(j.began).Seconds()), append(r.Tags, j.tag)
		j.then()
		return true
	}), 0
	w.sampler.Report(r, w.now)
	if w.sampler.TimesReports() {
		r.Tell(w.loop.Gate())
	}
}

// wait returns how long a request would now queue in the pool.
func (w *scenario) wait(p *pool) time.Duration {
	return max(0, slices.MinFunc(p.freeAt, time.Time.Compare).Sub(w.now))
}

// A tally counts decisions by their reason.
type tally map[Reason]int

// served returns the share that was allowed.
func (c tally) served() float64 {
	all := 0
	for _, n := range c {
		all += n
	}
	return float64(c[OK]) / float64(all)
}
