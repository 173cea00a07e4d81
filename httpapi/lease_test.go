package httpapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const withLeases = `
server.admin_token = "admin"
[routes]
"POST /login" = { policy = "login" }
[policies]
default.limits = [{ rate = "100/366d" }]
jobs.limits = [{ name = "year", rate = "9/366d" }, { in_flight = 2, lease = "1h" }]
login = { count_statuses = [401, 403], limits = [{ name = "tries", rate = "5/h", algorithm = "sliding_log", block_for = "3h" }] }
`

type leased struct {
	Reason, Lease string
	Remaining     int
	LeaseMS       int `json:"lease_ms"`
	RetryAfterMS  int `json:"retry_after_ms"`
}

func (c *caller) take(members string) (a leased) {
	c.t.Helper()
	testkit.OK(c.t, json.Unmarshal([]byte(c.ask(post("/check", "{"+members+"}")).body), &a))
	return a
}

// release gives no status if it is 0.
func (c *caller) release(a leased, status int) {
	c.t.Helper()
	body := strings.Replace(fmt.Sprintf(`{"lease":%q,"status":%d}`, a.Lease, status), `"status":0`, `"status":null`, 1)
	testkit.Equal(c.t, "a release", c.ask(post("/release", body)).status, http.StatusNoContent)
}

func (c *caller) renew(a leased) int {
	return c.ask(post("/renew", fmt.Sprintf(`{"lease":%q}`, a.Lease))).status
}

// inEachStore runs a test with two daemons that share a store, or with one that has none.
func inEachStore(t *testing.T, policies string, test func(t *testing.T, one, other *caller)) {
	for store, settings := range stores(t) {
		t.Run(store, func(t *testing.T) {
			one := startRig(t, settings+policies).dial()
			if settings == "" {
				test(t, one, one)
			} else {
				test(t, one, startRig(t, settings+policies).dial())
			}
		})
	}
}

func TestACapOnRequestsInFlight(t *testing.T) {
	const job = `"key":"k","policy":"jobs"`
	inEachStore(t, withLeases, func(t *testing.T, one, other *caller) {
		first, second := one.take(job), other.take(job+`,"cost":3`)
		testkit.Equal(t, "the lease's life", first.LeaseMS, 3_600_000)
		testkit.Equal(t, "past the cap", one.take(job), leased{Reason: "limited", RetryAfterMS: 1000})
		testkit.Equal(t, "beside another check", one.take(`"checks":[{"key":"k"},{`+job+`}]`).Reason, "limited")
		testkit.Equal(t, "a peek", one.take(job+`,"peek":true`).Reason, "limited")
		testkit.Equal(t, "a free request", one.take(job+`,"cost":0`), leased{Reason: "ok"})
		testkit.Equal(t, "a renewal", other.renew(first), http.StatusNoContent)

		other.release(first, 200)
		other.release(first, 200)
		testkit.Equal(t, "a renewal after the release", one.renew(first), http.StatusGone)
		testkit.Equal(t, "denied by the rate, which the denials left alone", one.take(job+`,"cost":6`).Remaining, 5)
		testkit.Equal(t, "the place that it did not take", one.take(job).Reason, "ok")
		testkit.Equal(t, "the second release freed none", one.take(job).Reason, "limited")
		testkit.Equal(t, "a caller-supplied cap", one.take(job+`,"limits":{"in_flight":3}`).Reason, "ok")

		inspection := one.ask(post("/admin/inspect", "{"+job+"}", "Authorization: Bearer admin")).body
		testkit.Equal(t, inspection, strings.Contains(inspection, `"leases":3`), true)
		one.ask(post("/admin/reset", "{"+job+"}", "Authorization: Bearer admin"))
		testkit.Equal(t, "a renewal after a reset", one.renew(second), http.StatusGone)

		first, _ = one.take(job), one.take(job)
		answers := other.batch(fmt.Sprintf(`{"checks":[{%s},{%[1]s}],"releases":[{"lease":"junk"},{"lease":%q}]}`, job, first.Lease))
		testkit.Equal(t, "checks behind a release", answers[0].Reason+" "+answers[1].Reason, "ok limited")
		testkit.Equal(t, "the header", answers[0].Headers["RateLimit-Policy"], `"year";q=9;w=31622400,"in_flight";q=2;qu="concurrent-requests"`)
	})
}

func TestFailedAttempts(t *testing.T) {
	inEachStore(t, withLeases, func(t *testing.T, one, other *caller) {
		login := func(key string) string { return `"method":"POST","path":"/login","key":"` + key + `"` }
		atOnce := func(key string, n int) (admitted []leased) {
			for range n {
				if a := one.take(login(key)); a.Reason == "ok" {
					admitted = append(admitted, a)
				}
			}
			return admitted
		}
		locked := func(key string) bool { return one.take(login(key)+`,"peek":true`).RetryAfterMS > 3_600_000 }

		for range 5 {
			testkit.Equal(t, "locked out early", locked("in a row"), false)
			other.release(one.take(login("in a row")), 200)
			other.release(one.take(login("in a row")), 401)
		}
		testkit.Equal(t, "locked out after five wrong passwords", locked("in a row"), true)

		guesses := atOnce("guesser", 12)
		testkit.Equal(t, "of twelve guesses at once", len(guesses), 5)
		for _, a := range guesses {
			other.release(a, 403)
			other.release(a, 200) // a second release gives nothing back
		}
		testkit.Equal(t, "the guesser is locked out", locked("guesser"), true)

		for range 3 {
			logins := atOnce("owner", 12)
			testkit.Equal(t, "of twelve right passwords at once", len(logins), 5)
			testkit.Equal(t, "the wait of the others", one.take(login("owner")).RetryAfterMS, 1000)
			for _, a := range logins {
				other.release(a, 200)
			}
		}
		for i, a := range atOnce("clumsy", 6) {
			other.release(a, map[bool]int{false: 401, true: 302}[i == 4])
		}
		testkit.Equal(t, "after four wrong passwords and a right one", len(atOnce("clumsy", 2)), 1)

		for _, a := range atOnce("unheard", 5)[1:] {
			other.release(a, 0)
		}
		testkit.Equal(t, "after attempts without an end", fmt.Sprint(len(atOnce("unheard", 1)), locked("unheard")), "0 false")

		const supplied = `"key":"own","policy":"login","limits":{"tries":"1/h"}`
		other.release(one.take(supplied), 401)
		testkit.Between(t, "the wait under a caller-supplied limit", one.take(supplied).RetryAfterMS, 3_600_001, 3*3_600_000)
	})
}

func TestAnInvalidReleaseIsExplained(t *testing.T) {
	c := startRig(t, withLeases).dial()
	lease := c.take(`"key":"k","policy":"jobs"`).Lease
	steps := [][3]string{
		{"/release", ``, "invalid_lease"}, {"/renew", `"lease":7`, "invalid_lease"}, {"/renew", `"lease":"` + lease + `","status":200`, "unknown_field"},
		{"/release", `"lease":"` + lease + `","status":99`, "invalid_status"}, {"/release", `"lease":"` + lease + `","status":200.5`, "invalid_status"},
	}
	for n := range lease {
		steps = append(steps, [3]string{"/release", `"lease":"` + lease[:n] + `"`, "invalid_lease"})
	}
	c.play(steps)
}

func TestCallerSuppliedLimits(t *testing.T) {
	const policies = `
[policies]
default = { overrides = { vip = "burst" }, limits = [{ name = "day", rate = "100/day" }] }
burst.limits = [{ name = "day", rate = "100/day", burst = 10 }]
month.limits = [{ rate = "100/month", algorithm = "fixed_window", timezone = "Europe/Berlin" }]
`
	inEachStore(t, policies, func(t *testing.T, c, _ *caller) {
		const large = `"key":"k","limits":{"day":"5,000 per day"}`
		c.play([][3]string{
			{"/check", `"key":"k","cost":40`, "ok default 60"},
			{"/check", large + `,"cost":500`, "ok default 4460"},
			{"/charge", large + `,"cost":60`, "ok default 4400"},
			{"/refund", large + `,"cost":100`, "ok default 4500"},
			{"/check", large + `,"peek":true`, "ok default 4500"},
			{"/check", `"key":"k","limits":{"day":"600/day"}`, "ok default 99"},
			{"/check", `"key":"k","limits":{},"peek":true`, "limited default 0"},
			{"/check", `"key":"k","policy":"burst","limits":{"day":"3500/week"}`, "ok burst 49"},
			{"/check", `"key":"k","policy":"month","limits":{"month":"7/month"}`, "ok month 6"},
			{"/check", `"key":"vip","limits":{"day":"5/day"}`, "ok burst 9"},

			{"/check", `"checks":[{"key":"j"},{"key":"i","limits":{"dya":"5/day"}}]`, "invalid_limits"},
			{"/check", `"checks":[{"key":"j"},{"key":"j","limits":{"day":"5/day"}}]`, "invalid_limits"},
			{"/check", `"key":"j","limits":{"day":"many"}`, "invalid_limits"},
			{"/check", `"key":"j","limits":{"day":"0/day"}`, "invalid_limits"},
			{"/check", `"key":"j","limits":{"day":"5/month"}`, "invalid_limits"},
			{"/check", `"key":"j","limits":{"day":5}`, "invalid_limits"},
			{"/check", `"key":"j","limits":{"day":null}`, "invalid_limits"},
			{"/check", `"key":"j","limits":{"day\t5/day\nday":"5/day"}`, "invalid_limits"},
			{"/check", `"key":"j","policy":"month","limits":{"month":"7/h"}`, "invalid_limits"},
			{"/check", `"key":"j"`, "ok default 99"},
		})
		header := c.ask(post("/check", "{"+large+"}")).header
		testkit.Equal(t, "headers", header.Get("X-RateLimit-Limit")+" "+header.Get("RateLimit-Policy"), `5000 "day";q=5000;w=86400`)
		testkit.Equal(t, "another key's", c.ask(post("/check", `{"key":"j"}`)).header.Get("RateLimit-Policy"), `"day";q=100;w=86400`)
	})
}
