//go:build integration

package e2e

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

const secondRelease, thirdRelease = "6bfc939", "0093116"

// A release is the commit of a version that this one must stay compatible with.
type release string

func eachRelease(t *testing.T, test func(*testing.T, release)) {
	for commit := range strings.FieldsSeq(succeeds(t, nil, root+"scripts/released", "--list")) {
		t.Run(commit, func(t *testing.T) { test(t, release(commit)) })
	}
}

func (r release) source(t *testing.T) string {
	t.Helper()
	// A build's overlay must name the real path.
	dir, err := filepath.EvalSymlinks(strings.TrimSpace(succeeds(t, nil, root+"scripts/released", string(r))))
	testkit.OK(t, err)
	return dir
}

var buildingRelease sync.Mutex

// daemon builds the release's daemon once, beside this one's.
func (r release) daemon(t *testing.T) (binary string) {
	t.Helper()
	buildingRelease.Lock()
	defer buildingRelease.Unlock()
	dir := filepath.Join(filepath.Dir(program), string(r))
	binary = filepath.Join(dir, filepath.Base(program))
	if _, err := os.Stat(binary); err != nil {
		binary, err = testbed.BuildFrom(r.source(t), dir)
		testkit.OK(t, err)
	}
	return binary
}

func TestIntegrationARollingUpgradeKeepsPinsAndControl(t *testing.T) {
	eachRelease(t, rollingUpgrade)
}

func rollingUpgrade(t *testing.T, r release) {
	config := redisAt(testkit.Redis(t).URL()) + `
[server]
admin_token = "admin"
[targets.api]
latency = { threshold = "500ms" }
[policies.default]
target = "api"
limits = [{ rate = "100/s", burst = 200 }]
`
	old := r.daemon(t)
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
			// Each release controls its own traffic. The last daemon has too little to overload the service.
			for _, d := range fleet[:2] {
				testkit.Between(t, "checks shed", d.metric("checks_total", `reason="overload"`), 1, 1e6)
			}
		})
	}
}

func TestIntegrationAReleasedDaemonTakesNoNewStateForAFreshQuota(t *testing.T) {
	eachRelease(t, noFreshQuota)
}

func noFreshQuota(t *testing.T, r release) {
	redis := redisAt(testkit.Redis(t).URL())
	const other = "[policies.other]\nlimits = [{ name = 'l', rate = '2/%s', algorithm = 'fixed_window'%s }]\n"
	old := startBinary(t, r.daemon(t), policyForEach(100)+fmt.Sprintf(other, "366d", "")+redis)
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

func TestIntegrationLeasesAndCallerSuppliedLimitsDoNotDisturbAReleasedDaemon(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		const policy = "[policies.p]\nlimits = [{ name = 'l', rate = '100/366d' }%s]\n"
		redis := redisAt(testkit.Redis(t).URL())
		old, d := startBinary(t, r.daemon(t), fmt.Sprintf(policy, "")+redis), start(t, fmt.Sprintf(policy, ", { in_flight = 9 }")+redis)
		own := func(cost int) testbed.Response {
			return d.post("/check", fmt.Sprintf(`{"key":"k","policy":"p","cost":%d,"limits":{"l":"1000/366d"}}`, cost))
		}
		lease := own(40).Lease
		testkit.Equal(t, "remaining on the released daemon", old.check("p", "k").Remaining, 59)
		testkit.Equal(t, "the lease afterwards", d.post("/renew", `{"lease":"`+lease+`"}`).Status, http.StatusNoContent)
		own(500)
		theirs := old.check("p", "k")
		testkit.Equal(t, "past the configured limit, on the released daemon", theirs.Source+" "+theirs.Reason, "redis limited")
		testkit.Equal(t, "remaining of the caller-supplied limit", own(1000).Remaining, 459)
	})
}

func TestIntegrationTwoReleasesCountTogetherThroughACut(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		config := quotas + redisAt(testkit.Redis(t).URL())
		old, d := startBinary(t, r.daemon(t), config), start(t, config)
		fleet := []daemon{d, old}
		pinAt(fleet, 0.1)
		for _, policy := range quotaPolicies {
			testkit.Equal(t, policy+" under the cut", d.spend(policy, 600).Remaining, 400)
		}
		pinAt(fleet, 1)
		for _, policy := range quotaPolicies {
			testkit.Equal(t, policy+" on the released daemon", old.spend(policy, 9000).Remaining, 400)
		}
		pinAt(fleet, 0.5)
		for _, policy := range quotaPolicies {
			testkit.Equal(t, policy+" under the next cut", d.spend(policy, 400).Remaining, 0)
			testkit.Equal(t, policy+", used up, on the released daemon", old.spend(policy, 1).Reason, "limited")
		}
	})
}

func eachReleaseFromTheSecond(t *testing.T, test func(*testing.T, release)) {
	for _, r := range []release{secondRelease, thirdRelease} {
		t.Run(string(r), func(t *testing.T) { test(t, r) })
	}
}

func TestIntegrationAReleasesDebtsLockoutsAndCalendarsOpenWhole(t *testing.T) {
	eachReleaseFromTheSecond(t, debtsOpenWhole)
}

func debtsOpenWhole(t *testing.T, r release) {
	config := policyForEach(100) + `
[policies.login]
limits = [{ rate = "2/366d", block_for = "1h" }]
[policies.calendar]
limits = [{ rate = "100/year", algorithm = "fixed_window", timezone = "Asia/Tokyo" }]
` + redisAt(testkit.Redis(t).URL())
	old, d := startBinary(t, r.daemon(t), config), start(t, config)
	for key, writer := range map[string]daemon{"by the release": old, "by this one": d} {
		for _, policy := range append([]string{"login", "calendar"}, algorithms...) {
			writer.post("/charge", fmt.Sprintf(`{"key":%q,"policy":%q,"cost":150}`, key, policy))
			if policy == "login" { // leaves only the lockout
				writer.post("/refund", fmt.Sprintf(`{"key":%q,"policy":%q,"cost":150}`, key, policy))
			}
			what, theirs, ours := policy+", written "+key, old.check(policy, key), d.check(policy, key)
			testkit.Equal(t, what+": allowed", ours.Allowed, false)
			testkit.Equal(t, what, fmt.Sprint(ours.Source, ours.Reason, ours.Remaining, ours.Debt), fmt.Sprint("redis", theirs.Reason, theirs.Remaining, theirs.Debt))
			testkit.Between(t, what+": the difference in the wait", theirs.RetryAfterMS-ours.RetryAfterMS, 0, 60_000)
		}
	}
}

// bothWays runs a test with the third release as the writer and this one as the reader, and then the reverse.
func bothWays(t *testing.T, config string, test func(t *testing.T, writer, reader daemon)) {
	old := release(thirdRelease).daemon(t)
	for name, binaries := range map[string][2]string{"written by the release": {old, program}, "written by this one": {program, old}} {
		t.Run(name, func(t *testing.T) {
			shared := config + redisAt(testkit.Redis(t).URL())
			test(t, startBinary(t, binaries[0], shared), startBinary(t, binaries[1], shared))
		})
	}
}

func TestIntegrationTheThirdReleasesLeasesOpenWhole(t *testing.T) {
	bothWays(t, `
[policies]
jobs.limits = [{ in_flight = 2, lease = "1h" }]
login = { count_statuses = [401], limits = [{ rate = "2/366d", algorithm = "sliding_log", block_for = "1h" }] }
`, func(t *testing.T, writer, reader daemon) {
		end := func(lease string, status int) {
			r := reader.post("/release", fmt.Sprintf(`{"lease":%q,"status":%d}`, lease, status))
			testkit.Equal(t, "a release's status", r.Status, http.StatusNoContent)
		}
		first, second := writer.check("jobs", "k").Lease, writer.check("jobs", "k").Lease
		testkit.Equal(t, "with both places taken", reader.check("jobs", "k").Reason, "limited")
		testkit.Equal(t, "a renewal", reader.post("/renew", `{"lease":"`+second+`"}`).Status, http.StatusNoContent)
		end(first, http.StatusOK)
		testkit.Equal(t, "the freed place, and the other", reader.check("jobs", "k").Reason+" "+writer.check("jobs", "k").Reason, "ok limited")

		end(writer.check("login", "k").Lease, http.StatusOK)
		testkit.Equal(t, "attempts left after a success", writer.peek("login", "k").Remaining, 2)
		end(writer.check("login", "k").Lease, http.StatusUnauthorized)
		testkit.Equal(t, "attempts left after a failure", writer.peek("login", "k").Remaining, 1)
	})
}

func TestIntegrationTheThirdReleasesThrottlesOpenWhole(t *testing.T) {
	bothWays(t, quotas, func(t *testing.T, writer, reader daemon) {
		fleet := []daemon{writer, reader}
		pinAt(fleet, 0.1)
		for _, policy := range quotaPolicies {
			writer.spend(policy, 600)
			testkit.Equal(t, policy+" past the scaled burst", reader.spend(policy, 401).Reason, "limited")
			testkit.Equal(t, policy+" within it", reader.spend(policy, 100).Remaining, 300)
		}
		pinAt(fleet, 1)
		for _, policy := range quotaPolicies {
			testkit.Equal(t, policy+" after the cut", reader.spend(policy, 300).Remaining, 9000)
		}
	})
}

func TestIntegrationTheThirdReleasesShortfallsOpenWhole(t *testing.T) {
	bothWays(t, "[policies.p]\nlimits = [{ name = 'l', rate = '100/366d' }]\n", func(t *testing.T, writer, reader daemon) {
		const check = `{"key":"k","policy":"p","cost":%d,"limits":{"l":"1000/366d"}}`
		testkit.Equal(t, "remaining for the writer", writer.post("/check", fmt.Sprintf(check, 600)).Remaining, 400)
		testkit.Equal(t, "remaining for the reader", reader.post("/check", fmt.Sprintf(check, 100)).Remaining, 300)
		testkit.Equal(t, "under the configured limit", reader.check("p", "k").Reason, "limited")
	})
}

func TestIntegrationTheThirdReleasesBaselinesAndCutAreTakenOver(t *testing.T) {
	server := testkit.Redis(t)
	config := routed + redisAt(server.URL())
	old := startBinary(t, release(thirdRelease).daemon(t), config)

	// The service's checks follow the upgrade, as behind a load balancer.
	var relay atomic.Pointer[httputil.ReverseProxy]
	relay.Store(relayTo(t, old.URL))
	balancer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { relay.Load().ServeHTTP(w, r) }))
	t.Cleanup(balancer.Close)
	condition := traffic.Condition{Workers: 5, Work: 100 * time.Millisecond}
	mux := http.NewServeMux()
	mux.Handle("/search", workers(condition.Workers, condition.Work))
	mux.Handle("/home", workers(20, 20*time.Millisecond))
	service := httptest.NewServer(protect(daemon{&testbed.Daemon{URL: balancer.URL}, t}, "default", mux))
	t.Cleanup(service.Close)
	route := func(d daemon, name string) (found testbed.Route) {
		for _, r := range d.status().Targets[0].Routes {
			if r.Name == name && r.Admitted >= found.Admitted {
				found = r
			}
		}
		return found
	}

	// /home then falls silent, so only the stored state can tell the new daemon of it.
	calm, stop := context.WithTimeout(t.Context(), 6*time.Second)
	defer stop()
	before := traffic.NewLoad()
	defer before.Close()
	flood(t, traffic.Stream{URL: service.URL + "/search", Rate: condition.Capacity() / 2})
	before.Offer(calm, traffic.Stream{URL: service.URL + "/home", Rate: 30})
	load := flood(t, traffic.Stream{URL: service.URL + "/search", Rate: 2.5 * condition.Capacity()})
	testkit.Eventually(t, "the release holds the flood", func() bool {
		r := route(old, "GET /search")
		return r.State == "limited" && r.Shed > condition.Capacity() && r.Latency < 0.3
	})
	search, home := route(old, "GET /search"), route(old, "GET /home")

	d := start(t, config)
	relay.Store(relayTo(t, d.URL))
	testkit.Eventually(t, "the new daemon has routes", func() bool { return len(d.status().Targets[0].Routes) > 0 })
	old.Kill()
	for _, theirs := range []testbed.Route{search, home} {
		ours := route(d, theirs.Name)
		testkit.Equal(t, theirs.Name+": its ID", ours.ID, theirs.ID)
		testkit.Equal(t, theirs.Name+" is cut", ours.Cut, theirs.Cut)
		testkit.Between(t, theirs.Name+": its baseline", ours.Baseline, 0.8*theirs.Baseline, 1.2*theirs.Baseline)
	}
	// The flood is five sixths of the route's traffic.
	awaitGoodput(t, load, 0.85, steady(condition.Capacity()*5/6), time.Second)
}

func TestIntegrationAReleasesShippedFileKeepsItsMeaning(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		path := filepath.Join(r.source(t), "config.toml")
		saysAllOf(t, succeeds(t, nil, r.daemon(t), "validate", "--config", path), path)
	})
}
