package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const policyFeatures = `
server.admin_token = "admin"
[policies.tokens]
limits = [{ rate = "1000/day" }]
[policies.month]
limits = [{ rate = "10/month", algorithm = "fixed_window", timezone = "Asia/Tokyo" }]
[policies.login]
key_header = "X-User"
fold_keys = true
deny = ["*@spam.test", "198.51.100.0/24"]
exempt = ["203.0.113.9"]
overrides = { "bot:*" = "tokens" }
limits = [{ rate = "2/h", algorithm = "sliding_log", block_for = "3h" }]
`

func TestCostsKnownAfterwards(t *testing.T) {
	t.Parallel()
	fleet := startPair(t, policyFeatures+redisAt(testkit.Redis(t).URL()))
	const peek, charge = `{"key":"k","policy":"tokens","peek":true}`, `{"key":"k","policy":"tokens","cost":600}`
	for _, d := range fleet {
		testkit.Equal(t, "a peek", d.post("/check", peek).Status, http.StatusOK)
		testkit.Equal(t, "a charge", d.post("/charge", charge).Status, http.StatusOK)
	}
	third := fleet[0].post("/check", peek)
	testkit.Equal(t, "the third peek", fmt.Sprint(third.Status, third.Reason, third.Remaining), "429limited0")
	testkit.Between(t, "its debt", third.Debt, 199, 200)
	testkit.Between(t, "its wait", third.RetryAfterMS, 200*86400, 201*86400)
	testkit.Equal(t, "after a refund", fleet[1].post("/refund", charge).Remaining, 400)
}

func TestAMonthEndsInItsZone(t *testing.T) {
	t.Parallel()
	d := start(t, policyFeatures+redisAt(testkit.Redis(t).URL()))
	before := time.Now()
	end := before.Add(time.Duration(d.check("month", "k").ResetMS) * time.Millisecond).In(time.FixedZone("", 9*60*60))
	testkit.Equal(t, "the reset", end.Add(time.Since(before)+time.Second).Truncate(10*time.Minute).Format("2 15:04"), "1 00:00")
}

func TestLockoutsListsAndInspection(t *testing.T) {
	t.Parallel()
	fleet := startPair(t, policyFeatures+redisAt(testkit.Redis(t).URL()))
	d := fleet[0]
	inspect := func(wantOK bool, want string, args ...string) string {
		t.Helper()
		return says(t, wantOK, want, append([]string{"inspect", "--config", d.ConfigPath, "--url", d.URL}, args...)...)
	}
	auth := func(user, from string) string {
		r := fleet[1].do(http.MethodGet, "/auth/login", "", "X-User", user, "X-Forwarded-For", from)
		return fmt.Sprint(r.Status, r.Error, r.Header.Get("Retry-After"))
	}
	for i, user := range []string{"A@x.test", "a@X.test", "a@x.test"} {
		want := []string{"200", "200", "429limited10800"}[i]
		testkit.Equal(t, user, auth(user, "192.0.2.1"), want)
		testkit.Equal(t, "without a key", auth("", "192.0.2.1"), want)
		testkit.Equal(t, "posing as an exempt address", auth("203.0.113.9", "192.0.2.1"), want)
		testkit.Equal(t, "from that address", auth("", "203.0.113.9"), "200")
	}
	testkit.Between(t, "the wait on another daemon", d.check("login", " A@x.test ").RetryAfterMS, 2*3600_000, 3*3600_000)
	testkit.Equal(t, "a denied key", auth("b@spam.test", "192.0.2.1"), "429blocked")
	testkit.Equal(t, "a key from a denied network", auth("b@x.test", "198.51.100.7"), "429blocked")
	testkit.Equal(t, "counted", fleet[1].metric("checks_total", `reason="blocked"`), 2)

	contains(t, "a lockout", inspect(true, "denied (limited), and told to wait", "login", "a@x.test"), "0 of 2")
	inspect(true, "denied (limited)", "login", "--keyless", "192.0.2.1")
	inspect(true, `matches "*@spam.test" in login's deny`, "login", "b@spam.test")
	for range 2 {
		contains(t, "an override", inspect(true, "Policy tokens applies", "login", "bot:1"), "1000 of 1000")
	}
	inspect(false, `did you mean "login"?`, "logn", "k")
	says(t, false, "admin token is wrong or missing", "inspect", "--url", d.URL, "login", "k")

	for _, body := range []string{`{"key":"A@x.test","policy":"login"}`, `{"key":"192.0.2.1","policy":"login","keyless":true}`} {
		d.post("/admin/reset", body, "Authorization", "Bearer admin")
	}
	testkit.Eventually(t, "a reset ends the lockout", func() bool { return auth("a@x.test", "192.0.2.1") == "200" })
	testkit.Eventually(t, "and that of an address", func() bool { return auth("", "192.0.2.1") == "200" })
	lacks(t, "the log", d.Output()+fleet[1].Output(), "x.test")
}

// This is not parallel: parsing the config keeps a core busy, which would slow the other tests.
func TestListsOfAHundredThousandEntries(t *testing.T) {
	var deny, overrides strings.Builder
	for i := range 100_000 {
		fmt.Fprintf(&deny, "%q,\n", []string{fmt.Sprint("key-", i), fmt.Sprintf("*@%d.test", i), fmt.Sprintf("10.%d.%d.%d", i>>16, i>>8&255, i&255)}[i%3])
		fmt.Fprintf(&overrides, "\"customer-%06d-of-a-rather-long-name:*\" = 'tokens'\n", i)
	}
	d := start(t, policyFeatures+"[policies.long]\nlimits = [{ rate = '1/h' }]\ndeny = [\n"+deny.String()+"]\n[policies.long.overrides]\n"+overrides.String())
	for key, want := range map[string]string{
		"key-99999": "blocked long", "a@99997.test": "blocked long", "10.0.1.1": "blocked long", "key-1": "ok long", "customer-099999-of-a-rather-long-name:1": "ok tokens",
	} {
		r := d.check("long", key)
		testkit.Equal(t, key, r.Reason+" "+r.Policy, want)
	}
}
