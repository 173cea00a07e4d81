//go:build integration

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// A trial is a service with unlike routes, and their callers. Unlike a scenario, it scores
// refusals apart from late answers, and keeps what /status said.
type trial struct {
	name         string
	threshold    string // of latency; "" means the shipped one
	calm, scored time.Duration
	callers      []callers
	sides        func(trialStage) []trialSide // those with a limiter, after one with none
	judge        func(t *testing.T, got, unlimited verdict)
}

// callers ask for some paths, and are scored together with all others of their name.
type callers struct {
	name         string
	paths        []string
	work         time.Duration
	calm, scored float64       // requests a second for each path, in each phase
	patience     time.Duration // 0 outlasts every deadline
	capacity     float64       // if set, answers are scored against this many a second, not against the requests
}

// deadline leaves room for the tail of the work itself.
func (c callers) deadline() time.Duration { return time.Second + c.work*27/10 }

// A fare is how the callers of one name fared.
type fare struct {
	requests, refused, inTime int
	possible                  float64
}

func (f fare) score() float64        { return float64(f.inTime) / f.possible }
func (f fare) refusedShare() float64 { return float64(f.refused) / float64(f.requests) }

// A verdict is how one side fared in the scored phase.
type verdict struct {
	side      string
	fares     map[string]fare
	summaries []string // the target's, each second
	stalled   float64  // the share of the time in which the machine stood still
}

// A trialSide is a trial's service behind one limiter, or none.
type trialSide struct {
	name, url string
	daemon    *daemon
}

// A trialStage starts the sides of one trial.
type trialStage struct {
	stage
	config string
}

func (s trialStage) daemon(env ...string) daemon { return startBinary(s.t, s.binary, s.config, env...) }

// A site is a service's handlers, by their patterns.
type site map[string]http.Handler

func (s site) mux() http.Handler {
	mux := http.NewServeMux()
	for pattern, h := range s {
		mux.Handle(pattern, h)
	}
	return mux
}

func (s trialStage) noLimiter(routes site) trialSide {
	return trialSide{name: "no limiter", url: s.serve(http.TimeoutHandler(routes.mux(), testbed.Patience, ""))}
}

// byPaths has the middleware outside the router, so the daemon must learn the routes.
func (s trialStage) byPaths(routes site) trialSide {
	d := s.daemon()
	return trialSide{"Go, paths", s.serve(protect(d, "default", routes.mux())), &d}
}

// byTemplates has one middleware inside the router, where it sees each pattern.
func (s trialStage) byTemplates(routes site) trialSide {
	d, inside := s.daemon(), site{}
	protected := protect(d, "default", routes.mux())
	for pattern := range routes {
		inside[pattern] = protected
	}
	return trialSide{"Go, templates", s.serve(inside.mux()), &d}
}

func (s trialStage) behindNginx(routes site) trialSide {
	d := s.daemon()
	return trialSide{"nginx", startProxy(s.t, "nginx.conf", d, s.noLimiter(routes).url).url, &d}
}

func (s trialStage) apps(names ...string) []trialSide {
	sides := []trialSide{{name: "no limiter", url: startApp(s.t, names[0], "http://"+freeAddress(s.t), 0).url}}
	for _, name := range names {
		d := s.daemon("ADAPTIVED_API_TOKEN=" + appToken)
		sides = append(sides, trialSide{name, startApp(s.t, name, d.URL, 0).url, &d})
	}
	return sides
}

// offer sends one phase's traffic, with the same arrivals on each side.
func (tr trial) offer(ctx context.Context, load *traffic.Load, url string, scored bool) {
	var streams []traffic.Stream
	length, seed := tr.calm, uint64(1)
	if scored {
		length, seed = tr.scored, 2
	}
	for i, c := range tr.callers {
		for _, path := range c.paths {
			s := traffic.Stream{Name: streamName(i), URL: url + path, Keys: 5000, Rate: c.calm, Patience: c.patience, Seed: seed}
			if scored {
				s.Rate = c.scored
			}
			streams, seed = append(streams, s), seed+2
		}
	}
	ctx, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	load.Offer(ctx, streams...)
}

func streamName(i int) string { return fmt.Sprintf("callers-%d-", i) }

func (tr trial) play(t *testing.T, s trialSide) verdict {
	v, load := verdict{side: s.name, fares: map[string]fare{}}, traffic.NewLoad()
	if tr.calm > 0 {
		tr.offer(t.Context(), load, s.url, false)
	}
	began := time.Now()
	var watching sync.WaitGroup
	if s.daemon != nil {
		watching.Go(func() { v.summaries = watchSummaries(t, s, tr.scored) })
	}
	tr.offer(t.Context(), load, s.url, true)
	watching.Wait()
	var grace time.Duration
	for _, c := range tr.callers {
		grace = max(grace, c.deadline())
	}
	load.CloseWithin(grace)
	for i, c := range tr.callers {
		tally, f := load.Tally(c.deadline(), traffic.Sent(streamName(i), began, time.Now())), v.fares[c.name]
		f.requests, f.refused, f.inTime = f.requests+tally.Requests, f.refused+tally.Requests-tally.Admitted, f.inTime+tally.InTime
		f.possible += cmp.Or(c.capacity*tr.scored.Seconds(), float64(tally.Requests))
		v.fares[c.name] = f
	}
	if s.daemon != nil { // a middleware that fails open refuses nothing either
		sent := float64(load.Tally(0, func(traffic.Outcome) bool { return true }).Requests)
		testkit.Between(t, s.name+": the share of requests that the daemon decided", s.daemon.metric("checks_total")/sent, 0.5, 2)
	}
	return v
}

// watchSummaries reads the target's summary each second, and logs some of them to explain a score.
func watchSummaries(t *testing.T, s trialSide, length time.Duration) (summaries []string) {
	const logEvery = 4
	var log, last string
	for began := time.Now(); time.Since(began) < length && testbed.Sleep(t.Context(), time.Second) == nil; {
		status, err := s.daemon.Status(t.Context())
		if err != nil {
			t.Errorf("%s: /status: %v", s.name, err)
			break
		}
		summary := status.Targets[0].Summary
		if summaries = append(summaries, summary); len(summaries)%logEvery == 0 && summary != last {
			log, last = log+fmt.Sprintf("\n%3.0f s  %s", time.Since(began).Seconds(), summary), summary
		}
	}
	t.Logf("%s: /status said:%s", s.name, log)
	return summaries
}

// run plays all sides at once, so that a busy machine slows them alike. It calls ready between starting and playing them.
func (tr trial) run(t *testing.T, binary string, ready func()) (rows []string) {
	config := strings.Replace(scenarioConfig, "250ms", cmp.Or(tr.threshold, shippedThreshold), 1)
	sides := tr.sides(trialStage{stage{t: t, binary: binary}, config})
	ready()
	verdicts := make([]verdict, len(sides))
	var playing sync.WaitGroup
	for i, s := range sides {
		playing.Go(func() { verdicts[i] = tr.play(t, s) })
	}
	stalled := sleepCountingStalls(t, tr.calm+tr.scored)
	playing.Wait()
	if stalled > tr.scored/10 { // every side is then overloaded, and a pass would mean nothing
		t.Skipf("the machine stood still for %v", stalled)
	}
	if stalled > 0 {
		t.Logf("the machine stood still for %v", stalled)
	}
	for i, v := range verdicts {
		rows = append(rows, tr.row(v))
		if v.stalled = stalled.Seconds() / tr.scored.Seconds(); i > 0 {
			tr.judge(t, v, verdicts[0])
		}
	}
	return rows
}

func (tr trial) row(v verdict) string {
	row := fmt.Sprintf("%-15s %-13s", tr.name, v.side)
	for i, c := range tr.callers {
		if f := v.fares[c.name]; i == 0 || c.name != tr.callers[i-1].name {
			row += fmt.Sprintf("  %s: %.3f in time, %d of %d refused", c.name, f.score(), f.refused, f.requests)
		}
	}
	return row
}

// runTogether runs trials at once, as they mostly wait; t.Parallel would allow only one for each core.
// None plays until all have started, because an interpreter that starts takes the cores.
func runTogether(t *testing.T, binary string, trials ...trial) (table []string) {
	rows := make([][]string, len(trials))
	var starting, running sync.WaitGroup
	starting.Add(len(trials))
	for i, tr := range trials {
		running.Go(func() {
			started := sync.OnceFunc(starting.Done)
			defer started() // if it fails to start, or -run leaves it out
			t.Run(tr.name, func(t *testing.T) { rows[i] = tr.run(t, binary, func() { started(); starting.Wait() }) })
		})
	}
	running.Wait()
	return slices.Concat(rows...)
}
