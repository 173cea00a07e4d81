//go:build integration

package e2e

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/testbed"
	"github.com/adaptived/adaptived/internal/testkit"
	"github.com/adaptived/adaptived/internal/traffic"
)

// released builds the daemon of the oldest release that may share a Redis with this one.
func released(t *testing.T) (binary string) {
	t.Helper()
	output, ok := run(t, nil, "../../scripts/released")
	if !ok {
		t.Fatal(output)
	}
	binary, err := testbed.BuildFrom(strings.TrimSpace(output), t.TempDir())
	testkit.OK(t, err)
	return binary
}

// flood offers a load until the test ends.
func flood(t *testing.T, stream traffic.Stream) *traffic.Load {
	load := traffic.NewLoad()
	var sending sync.WaitGroup
	sending.Go(func() { load.Offer(t.Context(), stream) })
	t.Cleanup(func() { sending.Wait(); load.Close() })
	return load
}

// awaitGoodput waits for five seconds in which this share of the capacity was answered in time.
func awaitGoodput(t *testing.T, load *traffic.Load, share, capacity float64, deadline time.Duration) {
	t.Helper()
	const span = 5 * time.Second
	start := time.Now()
	testkit.Eventually(t, "the overload is under control", func() bool {
		now := time.Now()
		inTime := load.Tally(deadline, traffic.Answered(now.Add(-span), now)).InTime
		return now.Sub(start) > 2*span && float64(inTime) >= share*capacity*span.Seconds()
	})
}

func TestIntegrationARollingUpgradeKeepsPinsAndControl(t *testing.T) {
	config := redisAt(testkit.Redis(t).URL()) + `
[server]
admin_token = "admin"
[targets.api]
latency = { threshold = "500ms" }
[policies.default]
target = "api"
limits = [{ rate = "100/s", burst = 200 }]
`
	old := released(t)
	for name, binaries := range map[string][]string{"mostly released": {old, old, program}, "mostly new": {program, program, old}} {
		t.Run(name, func(t *testing.T) {
			var fleet []daemon
			var all []*testbed.Daemon
			for _, binary := range binaries {
				d := startBinary(t, binary, config)
				fleet, all = append(fleet, d), append(all, d.Daemon)
			}
			testkit.OK(t, testbed.AwaitFleet(t.Context(), all))
			for i, d := range fleet {
				d.do(http.MethodPut, "/admin/targets/api/pin", `{"scale":0.5}`, "Authorization", "Bearer admin")
				awaitLimit(fleet, 100)
				fleet[(i+1)%len(fleet)].do(http.MethodDelete, "/admin/targets/api/pin", "", "Authorization", "Bearer admin")
				awaitLimit(fleet, 200)
			}

			condition := traffic.Condition{Workers: 5, Work: 100 * time.Millisecond}
			service, err := traffic.StartService(t.Context(), condition, all, "default")
			testkit.OK(t, err)
			t.Cleanup(service.Close)
			load := flood(t, traffic.Stream{URL: service.URL + "/default", Rate: 3 * condition.Capacity()})
			awaitGoodput(t, load, 0.9, condition.Capacity(), time.Second)
			for _, d := range fleet {
				testkit.Between(t, "checks shed", d.metric("checks_total", `reason="overload"`), 1, 1e6)
			}
		})
	}
}
