//go:build integration

package e2e

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

var (
	fullLength  = flag.Bool("scenarios.full", false, "run each scenario for 60 s, as for the manual's figures, instead of 20 s")
	otherDaemon = flag.String("scenarios.daemon", "", "the daemon to try in the scenarios, instead of this tree's")
)

// A scenario is a service and its clients. A run has a calm phase, and then a phase that is scored.
type scenario struct {
	name     string
	service  func(*testing.T) http.Handler
	groups   []clientGroup
	deadline time.Duration // for an answer to count
}

// A clientGroup is 5,000 keys that ask for one path.
type clientGroup struct {
	path         string
	calm, scored float64 // requests a second in each phase
	clump        int
	// The score is the successes within the deadline, divided by the requests sent. If ideal is set,
	// the divisor is that many requests a second instead.
	ideal float64
	// least is the lowest score that adaptived may get. Without an ideal, it is a share of the score with no limiter.
	least float64
}

const (
	workSpread = 0.4
	// A client leaves after patience, though its work goes on. That is well past any deadline,
	// because Envoy's filter learns nothing from a request that is cancelled.
	patience = 5 * time.Second
)

func workers(n int, work time.Duration) http.Handler {
	s := new(traffic.Service)
	s.Set(traffic.Condition{Workers: n, Work: work, Spread: workSpread})
	return s
}

var (
	// One route is flooded, and shares nothing with the other.
	hotRoute = scenario{
		name: "hot-route", deadline: time.Second,
		service: func(*testing.T) http.Handler {
			mux := http.NewServeMux()
			mux.Handle("/home", workers(20, 20*time.Millisecond))
			mux.Handle("/search", workers(2, 50*time.Millisecond))
			return mux
		},
		groups: []clientGroup{{path: "/home", calm: 150, scored: 150, least: 0.98}, {path: "/search", calm: 15, scored: 120, ideal: 40, least: 0.85}},
	}
	// The same with the pools of internal/lab/apps. It has half the traffic, so that three
	// interpreters keep up with it on a slow machine.
	hotRouteOfAnApp = scenario{
		name: "hot-route", deadline: time.Second,
		groups: []clientGroup{{path: "/home", calm: 50, scored: 50, least: 0.98}, {path: "/search", calm: 8, scored: 75, ideal: 25, least: 0.85}},
	}
	// Under a flood, the service finishes next to nothing.
	thrash = scenario{
		name: "thrash", deadline: time.Second,
		service: func(t *testing.T) http.Handler {
			p := &traffic.Processor{Cores: 6, Thrash: 60, Work: 50 * time.Millisecond, Spread: workSpread}
			t.Cleanup(p.Close)
			return p
		},
		groups: []clientGroup{{path: "/work", calm: 60, scored: 360, ideal: 115, least: 0.75}},
	}
	// Requests come 30 at a time, at 45% of the capacity, so none should be shed.
	pageLoads = scenario{
		name: "page-loads", deadline: 2 * time.Second,
		service: func(*testing.T) http.Handler { return workers(8, 30*time.Millisecond) },
		groups:  []clientGroup{{path: "/asset", calm: 120, scored: 120, clump: 30, least: 0.95}},
	}
)

func phaseLengths() (calm, scored time.Duration) {
	if *fullLength {
		return 10 * time.Second, 50 * time.Second
	}
	return 5 * time.Second, 15 * time.Second
}

// A result is how one group fared.
type result struct {
	score   float64
	answers []float64 // good ones a second, from the start, in steps of plotEvery
}

// play offers the scenario's traffic to a URL, with the same arrivals each time, and returns each group's result.
func (sc scenario) play(ctx context.Context, url string) (results []result) {
	calm, scored := phaseLengths()
	var before, after []traffic.Stream
	for i, c := range sc.groups {
		s := traffic.Stream{Name: c.path, URL: url + c.path, Keys: 5000, Clump: c.clump, Patience: patience}
		s.Rate, s.Seed = c.calm, uint64(2*i+1)
		before = append(before, s)
		s.Rate, s.Seed = c.scored, uint64(2*i+2)
		after = append(after, s)
	}
	load := traffic.NewLoad()
	offer := func(length time.Duration, streams []traffic.Stream) {
		ctx, cancel := context.WithTimeout(ctx, length)
		defer cancel()
		load.Offer(ctx, streams...)
	}
	offer(calm, before)
	began := time.Now()
	offer(scored, after)
	load.CloseWithin(sc.deadline)
	for _, c := range sc.groups {
		tally := load.Tally(sc.deadline, traffic.Sent(c.path, began, time.Now()))
		possible := float64(tally.Requests)
		if c.ideal > 0 {
			possible = c.ideal * scored.Seconds()
		}
		r := result{score: float64(tally.InTime) / possible}
		for from := began.Add(-calm); from.Before(began.Add(scored)); from = from.Add(plotEvery) {
			r.answers = append(r.answers, float64(load.Tally(sc.deadline, traffic.Sent(c.path, from, from.Add(plotEvery))).InTime)/plotEvery.Seconds())
		}
		results = append(results, r)
	}
	return results
}

// compare plays the scenario on all sides at once, so that a busy machine slows them alike. The first side has no limiter.
func (sc scenario) compare(t *testing.T, sides []side) (rows []string) {
	results := make([][]result, len(sides))
	var playing sync.WaitGroup
	for i, s := range sides {
		playing.Go(func() { results[i] = sc.play(t.Context(), s.url) })
	}
	calm, scored := phaseLengths()
	stalled := sleepCountingStalls(t, calm+scored)
	playing.Wait()
	if stalled > 0 {
		t.Logf("the machine stood still for %v", stalled)
	}
	if *picturePath != "" {
		writeFile(t, *picturePath, sc.picture(sides, results))
	}
	for i, s := range sides {
		row := fmt.Sprintf("%-11s %-33s", sc.name, s.name)
		for j, c := range sc.groups {
			row += fmt.Sprintf("  %s %.2f", c.path, results[i][j].score)
			possible := 1 - stalled.Seconds()/scored.Seconds()
			if c.ideal == 0 {
				possible = results[0][j].score
			}
			if s.judged {
				testkit.Between(t, s.name+" on "+c.path, results[i][j].score, c.least*max(possible, 0.5), 2) // so two dead sides do not pass
			}
		}
		rows = append(rows, row)
	}
	return rows
}

func TestIntegrationScenarios(t *testing.T) {
	binary := *otherDaemon
	if binary == "" { // without the race detector, which would take the cores from the load
		var err error
		binary, err = testbed.Build(t.TempDir())
		testkit.OK(t, err)
	}
	inGo := func(s stage) []side {
		return []side{s.unprotected(), s.envoysFilter(s.unprotected()), s.goMiddleware()}
	}
	var table []string
	for _, run := range []struct {
		scenario scenario
		name     string
		sides    func(stage) []side
	}{
		{hotRoute, "Go", inGo},
		{hotRouteOfAnApp, "FastAPI", func(s stage) []side { return s.app("FastAPI") }},
		{hotRouteOfAnApp, "Express", func(s stage) []side { return s.app("Express") }},
		{hotRoute, "proxies", func(s stage) []side {
			return []side{
				s.unprotected(), s.envoysFilter(s.unprotected()),
				s.proxy("nginx with adaptived", "nginx.conf"), s.proxy("Envoy with adaptived", envoyFile),
			}
		}},
		{thrash, "Go", inGo},
		{pageLoads, "Go", inGo},
	} {
		t.Run(run.scenario.name+","+run.name, func(t *testing.T) {
			table = append(table, run.scenario.compare(t, run.sides(stage{t, run.scenario, binary}))...)
		})
	}
	t.Log("scores:\n" + strings.Join(table, "\n"))
}
