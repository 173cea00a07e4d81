//go:build integration

package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A lease of the policy "one" outlasts a test unless it is released. A lease of "brief" expires unless it is renewed.
const (
	briefLease    = 3 * time.Second
	leasePolicies = appPolicies + `
one = { count_statuses = [401], limits = [{ in_flight = 1, lease = "10m" }, { rate = "1000/h" }] }
brief = { count_statuses = [401], limits = [{ in_flight = 1, lease = "3s" }, { rate = "100/day" }] }
login = { count_statuses = [401], limits = [{ rate = "5/10min", algorithm = "sliding_log", block_for = "15m" }] }
`
)

// leaseCases are about in_flight, count_statuses and caller-supplied limits.
var leaseCases = cases{
	"a stream holds its place past its lease, until its client leaves": func(t *testing.T, a app) {
		conn := a.stream("brief")
		a.tap.awaitRenewals(t, 1)
		time.Sleep(briefLease)
		testkit.Equal(t, "beside the stream", a.get("/", "X-Plan", "brief").Error, "limited")
		conn.Close()
		testkit.Equal(t, "the release's status", a.tap.released(t, 1)[0], http.StatusOK)
		a.awaitPlace("brief")
	},
	"a place is released with the handler's status, however the request ends": func(t *testing.T, a app) {
		a.get("/?status=404", "X-Plan", "one")
		_, _ = io.Copy(io.Discard, a.dial("GET /crash HTTP/1.0\r\nX-Plan: one\r\n\r\n"))
		testkit.Equal(t, "an answer and a crash", fmt.Sprint(a.tap.released(t, 2)), "[404 500]")
		a.awaitPlace("one")

		conn, release := a.holdWith("&status=401", "X-API-Key: leaver\r\nX-Plan: one\r\n")
		testkit.Eventually(t, "the place is taken", func() bool { return !a.peek("one", "leaver", 1).Allowed })
		time.Sleep(slowness) // for the handler to start
		conn.Close()
		time.Sleep(100 * time.Millisecond)
		testkit.Equal(t, "while the handler works on", a.peek("one", "leaver", 1).Reason, "limited")
		release()
		testkit.Equal(t, "after its client has left", a.tap.released(t, 4)[3], http.StatusUnauthorized)
		testkit.Eventually(t, "the place is free", func() bool { return a.peek("one", "leaver", 1).Allowed })
	},
	"a client is never refused for its own last request": func(t *testing.T, a app) {
		reconnecting := a.from("127.0.0.1")
		for i := range 100 {
			if kept, fresh := a.get("/", "X-Plan", "one"), reconnecting.get("/", "X-Plan", "one"); kept.Body+fresh.Body != "okok" {
				t.Fatalf("round %d got %d and %d", i, kept.Status, fresh.Status)
			}
		}
	},
	"a lost instance's place is free within one lease, and its attempt stays counted": func(t *testing.T, a app) {
		a.stream("brief")
		a.tap.awaitRenewals(t, 1)
		a.tap.Close() // to the daemon, the same as a kill
		time.Sleep(briefLease + 100*time.Millisecond)
		testkit.Equal(t, "the place", a.peek("brief", "127.0.0.1", 99).Reason, "ok")
		testkit.Equal(t, "the whole quota", a.peek("brief", "127.0.0.1", 100).Reason, "limited")
	},
	"wrong passwords lock a key out, and right ones never do": func(t *testing.T, a app) {
		attempt := func(key string, status int) string {
			return fmt.Sprint(a.get(fmt.Sprint("/?sleep=100&status=", status), "X-Plan", "login", "X-API-Key", key).Status)
		}
		guesses := together(12, func(int) string { return attempt("guesser", 401) })
		testkit.Equal(t, "twelve guesses at once", fmt.Sprint(guesses), "map[401:5 429:7]")

		// Those past the fifth may be told to wait for the others.
		testkit.Between(t, "twelve right ones at once", together(12, func(int) string { return attempt("owner", 200) })["200"], 5, 12)
		for _, status := range []int{200, 401, 401, 200, 401, 401, 200, 401} {
			testkit.Equal(t, "an attempt", attempt("owner", status), fmt.Sprint(status))
		}
		wait, _ := strconv.Atoi(a.get("/", "X-Plan", "login", "X-API-Key", "owner").Header.Get("Retry-After"))
		testkit.Between(t, "the wait after five wrong ones", wait, 10*60+1, 15*60)
	},
	"caller-supplied limits apply, and the policy's apply if those are invalid": func(t *testing.T, a app) {
		for _, step := range [][2]string{{"hour=5/h", "4 of 5"}, {"hour=3/h", "1 of 3"}} {
			header := a.get("/", "X-Plan", "small", "X-Limits", step[0]).Header
			testkit.Equal(t, step[0], header.Get("X-RateLimit-Remaining")+" of "+header.Get("X-RateLimit-Limit"), step[1])
		}
		for i, invalid := range []string{"hour=many", "day=5/h", "hour=\xff", "hour=" + strings.Repeat(`"`, 5000)} {
			testkit.Equal(t, fmt.Sprintf("%.12q", invalid), a.statuses(http.MethodGet, "X-Plan", "small", "X-API-Key", fmt.Sprint(i), "X-Limits", invalid), freshBucket)
		}
		testkit.Equal(t, "with an unknown plan", a.get("/", "X-Plan", "platinum", "X-Limits", "hour=5/h").Header.Get("X-RateLimit-Limit"), "1000")
	},
}

// stream returns a connection on which a stream has begun.
func (a app) stream(policy string) net.Conn {
	a.t.Helper()
	conn := a.dial("GET /stream HTTP/1.1\r\nHost: x\r\nX-Plan: " + policy + "\r\n\r\n")
	status, _ := bufio.NewReader(conn).ReadString('\n')
	contains(a.t, "the stream's status", status, " 200 ")
	return conn
}

func (a app) awaitPlace(policy string) {
	a.t.Helper()
	testkit.Eventually(a.t, "a request is allowed", func() bool { return a.get("/", "X-Plan", policy).Status == http.StatusOK })
}

// peek asks the daemon itself.
func (a app) peek(policy, key string, cost int) testbed.Response {
	a.t.Helper()
	return a.tap.daemon.post("/check", fmt.Sprintf(`{"key":%q,"policy":%q,"cost":%d,"peek":true}`, key, policy, cost), "X-Adaptived-Token", appToken)
}
