package e2e

import (
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestTwoDaemonsAdmitExactlyTheLimit(t *testing.T) {
	t.Parallel()
	fleet := startPair(t, redisAt(testkit.Redis(t).URL())+policyForEach(300))
	for _, a := range algorithms {
		allowed := hammer(t, fleet, 32, 20, func(int) string { return fmt.Sprintf(`{"key":"k","policy":%q}`, a) })
		testkit.Equal(t, a, allowed, 300)
	}
	testkit.Equal(t, "from the fallback", fleet[0].metric("checks_total", "fallback")+fleet[1].metric("checks_total", "fallback"), 0)

	// One daemon remembers the denial, and must still see the other's refund.
	fleet[0].check("token_bucket", "k")
	fleet[1].post("/refund", `{"key":"k","policy":"token_bucket"}`)
	testkit.Eventually(t, "the refund shows", func() bool { return fleet[0].check("token_bucket", "k").Allowed })
}

// keepDoing calls f every 20 ms until the returned function is called.
func keepDoing(t *testing.T, f func()) (stop func()) {
	var stopped atomic.Bool
	var running sync.WaitGroup
	running.Go(func() {
		for end := time.Now().Add(5 * time.Minute); !stopped.Load() && time.Now().Before(end) && testbed.Sleep(t.Context(), 20*time.Millisecond) == nil; {
			f()
		}
	})
	stop = func() { stopped.Store(true); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func TestRedisIsKilledAndRestartedUnderLoad(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t)
	server.Kill()
	config := redisAt(server.URL()) + "[targets.api]\n[policies]\ndefault = { target = 'api', limits = [{ rate = '20/s' }] }\n" +
		"strict = { on_outage = 'deny', limits = [{ rate = '20/s' }] }"
	fleet := []daemon{start(t, config), start(t, config)}
	testkit.Equal(t, "the first answer's source", fleet[0].check("default", "k").Source, "fallback")
	strict := fleet[0].check("strict", "k")
	testkit.Equal(t, "on_outage = deny", fmt.Sprint(strict.Status, strict.Reason, strict.Header.Get("Retry-After")), "429store_unavailable1")
	defer keepDoing(t, func() { hammer(t, fleet, 4, 2, func(c int) string { return fmt.Sprintf(`{"key":%d}`, c) }) })()

	for round := range 2 {
		for _, d := range fleet {
			d.awaitSource("fallback")
			testkit.Equal(t, "redis_up", d.metric("redis_up"), 0)
			testkit.Equal(t, "readiness", d.do(http.MethodGet, "/readyz", "").Status, http.StatusOK)
		}
		testkit.OK(t, server.Restart(t.Context(), true))
		for _, d := range fleet {
			d.awaitSource("redis")
			testkit.Equal(t, "a check's source", d.check("default", fmt.Sprint("fresh", round)).Source, "redis")
			d.awaitLogTimes("Redis is failing", round+1)
			d.awaitLogTimes("Redis is back", round+1)
		}
		if round == 0 {
			server.Kill()
		}
	}
}

const adaptive = `
[server]
admin_token = "admin"
[targets.api]
cpu = { source = "report", threshold = 80 }
[policies.default]
target = "api"
limits = [{ rate = "100/s", burst = 200 }]
`

func (d daemon) keepReporting(cpu int) (stop func()) {
	return keepDoing(d.t, func() {
		// If reports fail, the limit does not move, and the test fails on that.
		_, _ = d.Do(d.t.Context(), http.MethodPost, "/report", fmt.Sprintf(`{"target":"api","cpu":%d}`, cpu))
	})
}

func awaitLimit(fleet []daemon, want int64) {
	for _, d := range fleet {
		d.t.Helper()
		testkit.Eventually(d.t, fmt.Sprint("the limit is ", want), func() bool {
			return d.peek("default", "k").Limit == want && d.metric("limit_capacity", `policy="default"`) == float64(want)
		})
	}
}

func TestASignalMovesTheLimitOnEveryDaemon(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t)
	config := adaptive + redisAt(server.URL())
	fleet := startPair(t, config)
	testkit.Equal(t, "a signal before its first reading", math.IsNaN(fleet[0].metric("signal")), true)
	stop := fleet[0].keepReporting(99)
	awaitLimit(fleet, 20)
	for _, d := range fleet {
		d.awaitPhase("at_floor") // the limit is rounded down, so it can be 20 a step before the scale is 0.1
		testkit.Equal(t, "scale", d.metric("scale", `priority="normal"`), 0.1)
		testkit.Between(t, "signal", d.metric("signal", `signal="cpu"`), 0.989, 0.991)
		testkit.Equal(t, "threshold", d.metric("signal_threshold"), 0.8)
		testkit.Equal(t, "instances", d.metric("instances"), 2)
		testkit.Between(t, "moves down", d.metric("limit_changes_total", `direction="down"`, `signal="cpu"`), 1, 1000)
		contains(t, "the summary", d.status().Targets[0].Summary, "over its threshold of 80%")
		d.awaitLog("cpu is 99%")
	}
	stop()

	// A successor finds the state in Redis, long before it could rebuild it.
	for _, d := range fleet {
		d.Kill()
	}
	fleet = []daemon{start(t, config)}
	testkit.Eventually(t, "the successor takes over", func() bool { return fleet[0].metric("limit_changes_total", `direction="down"`) > 0 })

	// Without Redis it carries on alone.
	server.Kill()
	stop = fleet[0].keepReporting(10)
	awaitLimit(fleet, 200)
	stop()
	fleet[0].keepReporting(99)
	awaitLimit(fleet, 20)
}

func TestAPinHoldsTheFleet(t *testing.T) {
	t.Parallel()
	fleet := startPair(t, adaptive+redisAt(testkit.Redis(t).URL()))
	pin := func(d daemon, method, target, body string) testbed.Response {
		return d.do(method, "/admin/targets/"+target+"/pin", body, "Authorization", "Bearer admin")
	}
	testkit.Equal(t, "an unknown target", pin(fleet[0], http.MethodPut, "apu", `{"scale":0.5}`).Status, http.StatusNotFound)
	testkit.Equal(t, "a scale out of range", pin(fleet[0], http.MethodPut, "api", `{"scale":5}`).Error, "invalid_scale")
	contains(t, "a bare duration", pin(fleet[0], http.MethodPut, "api", `{"scale":0.5,"duration":"10"}`).Message, "no unit")
	contains(t, "the answer", pin(fleet[0], http.MethodPut, "api", `{"scale":0.5,"duration":"1h"}`).Body, `"fleet":true`)
	awaitLimit(fleet, 100)
	contains(t, "the changes", fleet[1].status().Targets[0].Changes[0].Message, "pinned the limits at 50%")
	pin(fleet[1], http.MethodDelete, "api", "")
	awaitLimit(fleet, 200)
}

func TestASlowProbeShedsLoad(t *testing.T) {
	t.Parallel()
	var slow atomic.Bool
	service := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if slow.Load() {
			<-r.Context().Done()
		}
	}))
	t.Cleanup(service.Close)
	d := start(t, fmt.Sprintf("[targets.api]\nlatency = { source = 'probe', url = %q, threshold = '1s', timeout = '2s' }\n"+
		"[policies.default]\ntarget = 'api'\nlimits = [{ rate = '1000/s' }]", service.URL))
	slow.Store(true)
	var shed testbed.Response
	testkit.Eventually(t, "a check is shed under a budget", func() bool { // the ceiling may shed before there is one
		shed = d.check("default", "k")
		return shed.Reason == "overload" && !math.IsInf(d.metric("budget"), 1)
	})
	testkit.Equal(t, "Retry-After", shed.Header.Get("Retry-After"), "1")
	testkit.Between(t, "budget", d.metric("budget"), 1, 100)
	slow.Store(false)
	testkit.Eventually(t, "the budget is lifted", func() bool { return math.IsInf(d.metric("budget"), 1) })
}
