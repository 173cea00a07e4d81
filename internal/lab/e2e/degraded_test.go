package e2e

import (
	"fmt"
	"math"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func watchingLatency(settings string) string {
	return "[targets.api]\n" + settings + "\n[policies.default]\ntarget = 'api'\nlimits = [{ rate = '100/s', burst = 200 }]\n"
}

// keepServing makes checks on each daemon in turn. For each one admitted it reports
// the latency that ms holds, so cutting the load does not lower the latency.
func keepServing(t *testing.T, fleet []daemon, ms *atomic.Int64) {
	n := 0
	keepDoing(t, func() {
		n++
		d := fleet[n%len(fleet)]
		if r, _ := d.Check(t.Context(), "default", fmt.Sprint(n)); r.Allowed {
			// If reports fail, the signal is never read, and the test fails on that.
			_, _ = d.Do(t.Context(), http.MethodPost, "/report", fmt.Sprintf(`{"target":"api","latencies_ms":[%d]}`, ms.Load()))
		}
	})
}

func (d daemon) awaitPhase(phase string) {
	d.t.Helper()
	testkit.Eventually(d.t, "the phase is "+phase, func() bool { return d.status().Targets[0].Phase == phase })
}

// slowDown starts a fleet on a service of 30 ms, which then takes 300 ms.
func slowDown(t *testing.T, settings string) (fleet []daemon, ms *atomic.Int64) {
	t.Helper()
	fleet, ms = startPair(t, watchingLatency(settings)+redisAt(testkit.Redis(t).URL())), new(atomic.Int64)
	ms.Store(30)
	keepServing(t, fleet, ms)
	testkit.Eventually(t, "the usual level is known", func() bool { return fleet[0].status().Targets[0].Signals[0].Usual != nil })
	ms.Store(300)
	return fleet, ms
}

func TestACutThatDoesNotHelpIsUndoneOnEveryDaemon(t *testing.T) {
	t.Parallel()
	fleet, ms := slowDown(t, "latency = { threshold = '200ms' }")
	for _, d := range fleet {
		d.awaitPhase("degraded")
		d.awaitLog("limiting does not help")
		contains(t, "the summary", d.status().Targets[0].Summary, "over its threshold of 200 ms")
		testkit.Equal(t, "degraded", d.metric("degraded"), 1)
		testkit.Equal(t, "budget", d.metric("budget"), math.Inf(1))
	}
	awaitLimit(fleet, 200)
	ms.Store(30)
	fleet[1].awaitPhase("healthy")
	testkit.Equal(t, "degraded", fleet[1].metric("degraded"), 0)
}

func TestOneDaemonThatObservesDoesNotStopTheOthersFromCutting(t *testing.T) {
	t.Parallel()
	redis := redisAt(testkit.Redis(t).URL())
	observer := start(t, strings.Replace(adaptive, "[targets.api]", "[targets.api]\nmode = 'observe'", 1)+redis)
	enforcer := start(t, adaptive+redis)
	observer.keepReporting(99)
	awaitLimit([]daemon{enforcer}, 20)
	testkit.Equal(t, "the observer's limit", observer.peek("default", "k").Limit, 200)
}

func TestWithKeepACutStays(t *testing.T) {
	t.Parallel()
	fleet, _ := slowDown(t, "latency = { threshold = '200ms', if_cuts_fail = 'keep' }")
	fleet[0].awaitPhase("at_floor")
	awaitLimit(fleet, 20)
	lacks(t, "the log", fleet[0].Output(), "whether limiting helps")
}

func TestAnObservedTargetShowsWhatWouldBeCut(t *testing.T) {
	t.Parallel()
	fleet, _ := slowDown(t, "mode = 'observe'\nlatency = { threshold = '200ms' }")
	for _, d := range fleet {
		testkit.Eventually(t, "limits would be at their least", func() bool { return d.metric("would_scale", "normal") == 0.1 })
		d.awaitLog("Observing, so nothing is cut. It would admit")
		target := d.status().Targets[0]
		testkit.Equal(t, "mode and phase", target.Mode+" "+target.Phase, "observe healthy")
		testkit.Between(t, "usual", *target.Signals[0].Usual, 0.029, 0.1)
		testkit.Between(t, "suggested", *target.Signals[0].Suggested, 0.12, 0.4)
		testkit.Equal(t, "cut by latency", d.metric("would_cut", "latency"), 1)
		testkit.Between(t, "the budget that would be", d.metric("would_budget"), 1, 100)
		testkit.Equal(t, "the limit", d.peek("default", "k").Limit, 200)
		testkit.Equal(t, "checks shed", d.metric("checks_total", "overload"), 0)
	}
	for _, d := range fleet {
		writeFile(t, d.ConfigPath, strings.Replace(readFile(t, d.ConfigPath), "observe", "enforce", 1))
	}
	fleet[0].awaitPhase("degraded")
}
