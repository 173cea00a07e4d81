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
	fullWorlds  = flag.Bool("worlds.full", false, "run each world for 60 s, as for the manual's figures, instead of 20 s")
	worldDaemon = flag.String("worlds.daemon", "", "the daemon to try in the worlds, instead of this tree's")
)

// A world is a service and its clients. It is calm at first, and scored over the whole of the rest.
type world struct {
	name      string
	service   func(*testing.T) http.Handler
	audiences []audience
	deadline  time.Duration // for an answer to count
}

// An audience is 5,000 keys that ask for one path.
type audience struct {
	path          string
	calm, trouble float64 // requests a second
	clump         int
	// A score is the successes within the deadline, over ideal a second, or without one, over all requests.
	ideal float64
	// adaptived must score least: without an ideal, as a share of what no limiter scores beside it.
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
	hotRoute = world{
		name: "hot-route", deadline: time.Second,
		service: func(*testing.T) http.Handler {
			mux := http.NewServeMux()
			mux.Handle("/home", workers(20, 20*time.Millisecond))
			mux.Handle("/search", workers(2, 50*time.Millisecond))
			return mux
		},
		audiences: []audience{{path: "/home", calm: 150, trouble: 150, least: 0.98}, {path: "/search", calm: 15, trouble: 120, ideal: 40, least: 0.85}},
	}
	// The same with the pools of internal/lab/apps. It has half the traffic, so that three
	// interpreters keep up with it on a slow machine.
	hotRouteOfAnApp = world{
		name: "hot-route", deadline: time.Second,
		audiences: []audience{{path: "/home", calm: 50, trouble: 50, least: 0.98}, {path: "/search", calm: 8, trouble: 75, ideal: 25, least: 0.85}},
	}
	// Under a flood, the service finishes next to nothing.
	thrash = world{
		name: "thrash", deadline: time.Second,
		service: func(t *testing.T) http.Handler {
			p := &traffic.Processor{Cores: 6, Thrash: 60, Work: 50 * time.Millisecond, Spread: workSpread}
			t.Cleanup(p.Close)
			return p
		},
		audiences: []audience{{path: "/work", calm: 60, trouble: 360, ideal: 115, least: 0.75}},
	}
	// Requests come 30 at a time, at 45% of the capacity, so every refusal is harm.
	pageLoads = world{
		name: "page-loads", deadline: 2 * time.Second,
		service:   func(*testing.T) http.Handler { return workers(8, 30*time.Millisecond) },
		audiences: []audience{{path: "/asset", calm: 120, trouble: 120, clump: 30, least: 0.95}},
	}
)

func worldSpans() (calm, trouble time.Duration) {
	if *fullWorlds {
		return 10 * time.Second, 50 * time.Second
	}
	return 5 * time.Second, 15 * time.Second
}

// A result is how one audience fared.
type result struct {
	score   float64
	answers []float64 // good ones a second, from the start, in steps of plotEvery
}

// play offers the world's traffic to a URL, with the same arrivals each time, and returns each audience's result.
func (w world) play(ctx context.Context, url string) (results []result) {
	calm, trouble := worldSpans()
	var before, after []traffic.Stream
	for i, c := range w.audiences {
		s := traffic.Stream{Name: c.path, URL: url + c.path, Keys: 5000, Clump: c.clump, Patience: patience}
		s.Rate, s.Seed = c.calm, uint64(2*i+1)
		before = append(before, s)
		s.Rate, s.Seed = c.trouble, uint64(2*i+2)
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
	offer(trouble, after)
	load.CloseWithin(w.deadline)
	for _, c := range w.audiences {
		tally := load.Tally(w.deadline, traffic.Sent(c.path, began, time.Now()))
		possible := float64(tally.Requests)
		if c.ideal > 0 {
			possible = c.ideal * trouble.Seconds()
		}
		r := result{score: float64(tally.InTime) / possible}
		for from := began.Add(-calm); from.Before(began.Add(trouble)); from = from.Add(plotEvery) {
			r.answers = append(r.answers, float64(load.Tally(w.deadline, traffic.Sent(c.path, from, from.Add(plotEvery))).InTime)/plotEvery.Seconds())
		}
		results = append(results, r)
	}
	return results
}

// compare plays the world on all sides at once, so that a busy machine slows them alike. The first has no limiter.
func (w world) compare(t *testing.T, sides []side) (rows []string) {
	results := make([][]result, len(sides))
	var playing sync.WaitGroup
	for i, s := range sides {
		playing.Go(func() { results[i] = w.play(t.Context(), s.url) })
	}
	calm, trouble := worldSpans()
	stalled := sleepCountingStalls(t, calm+trouble)
	playing.Wait()
	if stalled > 0 {
		t.Logf("the machine stood still for %v", stalled)
	}
	if *picturePath != "" {
		writeFile(t, *picturePath, w.picture(sides, results))
	}
	for i, s := range sides {
		row := fmt.Sprintf("%-11s %-33s", w.name, s.name)
		for j, c := range w.audiences {
			row += fmt.Sprintf("  %s %.2f", c.path, results[i][j].score)
			possible := 1 - stalled.Seconds()/trouble.Seconds()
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

func TestIntegrationWorlds(t *testing.T) {
	binary := *worldDaemon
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
		world world
		name  string
		sides func(stage) []side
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
		t.Run(run.world.name+","+run.name, func(t *testing.T) {
			table = append(table, run.world.compare(t, run.sides(stage{t, run.world, binary}))...)
		})
	}
	t.Log("scores:\n" + strings.Join(table, "\n"))
}
