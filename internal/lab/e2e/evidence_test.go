//go:build integration

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

const (
	shippedThreshold = "200ms"
	// beforeAFlood gives the rarest route about ten requests to be known by.
	beforeAFlood = 20 * time.Second
)

func trialLength(short, full time.Duration) time.Duration {
	if *fullLength {
		return full
	}
	return short
}

func sharedWorkers(n int) *traffic.Service {
	s := new(traffic.Service)
	s.Set(traffic.Condition{Workers: n, Spread: workSpread})
	return s
}

func usual(path string, rate float64, work time.Duration) callers {
	return callers{name: "all", paths: []string{path}, work: work, scored: rate}
}

// spared checks that at most a share of some callers is refused. A machine that stands still makes a real backlog.
func (v verdict) spared(t *testing.T, name string, share float64) {
	t.Helper()
	testkit.Between(t, v.side+": the share refused of "+name, v.fares[name].refusedShare(), 0, share+v.stalled)
}

// gains checks that some callers score at least a margin more than with no limiter.
func (v verdict) gains(t *testing.T, name string, margin float64, unlimited verdict) {
	t.Helper()
	testkit.Between(t, v.side+": the score of "+name, v.fares[name].score(), unlimited.fares[name].score()+margin-v.stalled, 2)
}

// healthy is scored from a cold start, and may have only a share refused.
func healthy(name string, share float64, sides func(trialStage) []trialSide, all ...callers) trial {
	return trial{
		name: name, scored: trialLength(40*time.Second, 100*time.Second), callers: all, sides: sides,
		judge: func(t *testing.T, got, unlimited verdict) {
			got.spared(t, "all", share)
			got.gains(t, "all", -0.02, unlimited)
		},
	}
}

// withRoom is a healthy service in Go. Its routes that take over a second wait, and hold no worker.
func withRoom(name string, all ...callers) trial {
	routes := func() site {
		routes, pool := site{}, sharedWorkers(32)
		for _, c := range all {
			if routes[c.paths[0]] = pool.Route(c.work); c.work > time.Second {
				routes[c.paths[0]] = traffic.Waiting(c.work, workSpread)
			}
		}
		return routes
	}
	return healthy(name, 0.005, func(s trialStage) []trialSide { return []trialSide{s.noLimiter(routes()), s.byPaths(routes())} }, all...)
}

// realApps have fast routes, and one that is always far over the threshold.
func realApps() trial {
	return healthy("applications", 0, func(s trialStage) []trialSide { return s.apps("FastAPI", "Express") },
		usual("/home", 20, 20*time.Millisecond), usual("/search", 5, 80*time.Millisecond),
		usual("/?sleep=800", 4, 800*time.Millisecond), usual("/?sleep=1500", 4, 1500*time.Millisecond), usual("/?sleep=3000", 2, 3*time.Second))
}

func flooded(tr trial) trial {
	tr.calm, tr.scored = beforeAFlood, trialLength(30*time.Second, 50*time.Second)
	return tr
}

// oneAmongFifty floods a route that has too few of the requests to move the target's percentile.
func oneAmongFifty() trial {
	others := callers{name: "others", work: 10 * time.Millisecond, calm: 6, scored: 6}
	for i := range 49 { // letters, as digits would make a segment an ID
		others.paths = append(others.paths, fmt.Sprintf("/page%c%c/7", 'a'+i/7, 'a'+i%7))
	}
	routes := func() site {
		routes, pool := site{"/report/{id}": workers(2, time.Second)}, sharedWorkers(32)
		for _, path := range others.paths {
			routes[strings.TrimSuffix(path, "7")+"{id}"] = pool.Route(others.work)
		}
		return routes
	}
	return flooded(trial{
		name:    "one-among-fifty",
		callers: []callers{{name: "flood", paths: []string{"/report/7"}, work: time.Second, calm: 0.5, scored: 6, capacity: 2}, others},
		sides: func(s trialStage) []trialSide {
			return []trialSide{s.noLimiter(routes()), s.byPaths(routes()), s.byTemplates(routes())}
		},
		judge: func(t *testing.T, got, unlimited verdict) {
			got.gains(t, "flood", 0.2, unlimited)
			got.spared(t, "others", 0)
			got.gains(t, "others", -0.02, unlimited)
			named := slices.ContainsFunc(got.summaries, func(s string) bool { return strings.Contains(s, "GET /report/") })
			testkit.Equal(t, got.side+": the summary names the route", named, true)
		},
	})
}

// oneQueue puts the routes of all callers on the same workers, behind nginx.
func oneQueue(workers int, tr trial) trial {
	routes := func() site {
		routes, pool := site{}, sharedWorkers(workers)
		for _, c := range tr.callers {
			for _, path := range c.paths {
				routes[path] = pool.Route(c.work)
			}
		}
		return routes
	}
	tr.sides = func(s trialStage) []trialSide { return []trialSide{s.noLimiter(routes()), s.behindNginx(routes())} }
	return flooded(tr)
}

var cheapPaths = []string{"/home", "/items", "/profile"}

// dearFlood hides its backlog: nginx logs a request when its caller leaves, though the work goes on.
func dearFlood() trial {
	return oneQueue(2, trial{
		name: "dear-flood",
		callers: []callers{
			{name: "flood", paths: []string{"/export"}, work: 500 * time.Millisecond, calm: 1, scored: 12, patience: 2 * time.Second},
			{name: "cheap", paths: cheapPaths, work: 20 * time.Millisecond, calm: 4, scored: 4, patience: 2 * time.Second},
		},
		judge: func(t *testing.T, got, unlimited verdict) {
			got.gains(t, "cheap", 0.2, unlimited)
			got.spared(t, "cheap", 0.02)
			testkit.Between(t, got.side+": the share refused of the flood", got.fares["flood"].refusedShare(), 0.5-got.stalled, 1) // 0.7 cannot be served
		},
	})
}

// hastyFlood's callers leave just under the threshold, so only the other routes are ever seen to be late.
func hastyFlood() trial {
	return oneQueue(4, trial{
		name: "hasty-flood", threshold: "430ms",
		callers: []callers{
			{name: "flood", paths: []string{"/search"}, work: 100 * time.Millisecond, calm: 5, scored: 47, patience: 400 * time.Millisecond},
			{name: "cheap", paths: cheapPaths, work: 10 * time.Millisecond, calm: 10, scored: 10},
		},
		judge: func(t *testing.T, got, unlimited verdict) { got.gains(t, "cheap", -0.02, unlimited) },
	})
}

func TestIntegrationRefusesOnlyOnEvidence(t *testing.T) {
	binary := *otherDaemon
	if binary == "" { // without the race detector, which would take the cores from the load
		var err error
		binary, err = testbed.Build(t.TempDir())
		testkit.OK(t, err)
	}
	// The floods come second, so that their load cannot make a healthy service late.
	table := runTogether(t, binary,
		withRoom("slow-and-fast",
			usual("/answer", 40, 1200*time.Millisecond), usual("/home", 40, 10*time.Millisecond), usual("/search", 8, 200*time.Millisecond),
			usual("/pay", 6, 1500*time.Millisecond), usual("/export", 4, 2700*time.Millisecond)),
		withRoom("slow-alone", usual("/answer", 20, 3*time.Second)),
		realApps())
	table = append(table, runTogether(t, binary, oneAmongFifty(), dearFlood(), hastyFlood())...)
	t.Log("scores:\n" + strings.Join(table, "\n"))
}
