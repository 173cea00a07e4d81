//go:build integration

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// released builds the daemon of the oldest release that may share a Redis with this one.
func released(t *testing.T) (binary string) {
	t.Helper()
	output := succeeds(t, nil, root+"scripts/released")
	binary, err := testbed.BuildFrom(strings.TrimSpace(output), t.TempDir())
	testkit.OK(t, err)
	return binary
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
			awaitGoodput(t, load, 0.9, steady(condition.Capacity()), time.Second)
			for _, d := range fleet {
				testkit.Between(t, "checks shed", d.metric("checks_total", `reason="overload"`), 1, 1e6)
			}
		})
	}
}

func TestIntegrationAReleasedDaemonTakesNoNewStateForAFreshQuota(t *testing.T) {
	redis := redisAt(testkit.Redis(t).URL())
	const other = "[policies.other]\nlimits = [{ name = 'l', rate = '2/%s', algorithm = 'fixed_window'%s }]\n"
	old := startBinary(t, released(t), policyForEach(100)+fmt.Sprintf(other, "366d", "")+redis)
	d := start(t, policyForEach(100)+fmt.Sprintf(other, "year", ", timezone = 'Asia/Tokyo', block_for = '1h'")+redis)
	for _, a := range algorithms {
		d.post("/charge", fmt.Sprintf(`{"key":"k","policy":%q,"cost":150}`, a))
		theirs, ours := old.check(a, "k"), d.check(a, "k")
		testkit.Equal(t, a+" in debt", fmt.Sprint(theirs.Source, theirs.Reason, theirs.Remaining, ours.Debt), "redislimited0 50")
		testkit.Between(t, a+": the difference in the wait", theirs.RetryAfterMS-ours.RetryAfterMS, 0, 60_000)
	}
	for range 3 {
		d.check("other", "k")
	}
	testkit.Equal(t, "a calendar quota that is locked out", old.check("other", "k").Reason, "limited")
}
