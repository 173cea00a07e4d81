//go:build integration

package e2e

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// hotTarget goes beside another target, for floodRoute.
const hotTarget = "[targets.hot]\nlatency = { threshold = '250ms' }\n[policies.hot]\ntarget = 'hot'\nlimits = [{ rate = '100/s' }]\n"

const routed = `
[targets.api]
latency = { threshold = "250ms" }
[policies.default]
target = "api"
limits = [{ rate = "100/s", burst = 200 }]
`

// floodRoute overloads a service behind the Go middleware at one path, until the test ends.
func floodRoute(t *testing.T, d daemon, policy, path string) {
	service := httptest.NewServer(protect(d, policy, workers(2, 100*time.Millisecond)))
	t.Cleanup(service.Close)
	flood(t, traffic.Stream{URL: service.URL + path, Rate: 60})
}

// monitor returns a function that gives every command that Redis has had since, a script's too.
func monitor(t *testing.T, server *testbed.Redis) (commands func() string) {
	conn := dial(t, server.Addr())
	fmt.Fprint(conn, "MONITOR\r\n")
	lines := bufio.NewReader(conn)
	readUntil := func(last string) string {
		testkit.OK(t, conn.SetDeadline(time.Now().Add(testbed.Patience)))
		var all strings.Builder
		for {
			line, err := lines.ReadString('\n')
			testkit.OK(t, err)
			if all.WriteString(line); strings.Contains(line, last) {
				return all.String()
			}
		}
	}
	readUntil("+OK")
	return func() string {
		testkit.OK(t, server.Client.Echo(t.Context(), "the end").Err())
		return readUntil(`"the end"`)
	}
}

func TestIntegrationACutRouteIsShownWithoutItsSecret(t *testing.T) {
	const secret, public, whole = "hunter-secret", "GET /reset/…", "GET /reset/hunter-secret/confirm"
	server := testkit.Redis(t)
	commands := monitor(t, server)
	fleet := startPair(t, "server = { admin_token = 'admin', log_level = 'debug' }"+routed+redisAt(server.URL()))
	d := fleet[0] // the other hears of the route only through Redis
	floodRoute(t, d, "default", "/reset/"+secret+"/confirm")

	var id string
	testkit.Eventually(t, "an administrator sees the whole route cut", func() bool {
		s, err := d.Status(t.Context(), "Authorization", "Bearer admin")
		testkit.OK(t, err)
		return slices.ContainsFunc(s.Targets[0].Routes, func(r testbed.Route) bool {
			id = r.ID
			return r.Name == whole && r.Cut && r.State == "limited" && r.Limit != nil && min(r.InFlight, r.Latency, r.Baseline, r.Admitted, r.Shed) > 0
		})
	})
	for _, d := range fleet {
		labels := fmt.Sprintf("route=%q,route_id=%q", public, id)
		testkit.Eventually(t, "anyone sees the start of the route cut", func() bool {
			return slices.ContainsFunc(d.status().Targets[0].Routes, func(r testbed.Route) bool { return r.ID == id && r.Name == public && r.Cut }) &&
				d.metric("route_cut", labels, `state="limited"`) == 1 && d.metric("route_cut", labels) == 1 &&
				d.metric("route_in_flight", labels) > 0 && d.metric("route_limit", labels) < 100 &&
				d.metric("route_latency_seconds", labels) > 0 && d.metric("route_baseline_seconds", labels) > 0
		})
		for _, token := range []string{"", "wrong"} {
			lacks(t, "/status", d.do(http.MethodGet, "/status?history", "", "X-Adaptived-Token", token).Body, secret)
		}
		lacks(t, "/metrics", d.do(http.MethodGet, "/metrics", "", "X-Adaptived-Token", "admin").Body, secret)
	}
	page := render(t, d.URL)
	contains(t, "the page's table", page, ">"+public+"<")
	contains(t, "the page's table", page, `<b class="bad">`)
	lacks(t, "the page", page, secret)
	d.awaitLog("GET /reset/")
	lacks(t, "the logs", d.Output()+fleet[1].Output(), secret)
	sent := commands()
	contains(t, "what Redis was sent", sent, "GET /reset/")
	lacks(t, "what Redis was sent", sent, secret)
}

func TestIntegrationOnlyTheAdminTokenShowsAWholeRoute(t *testing.T) {
	for name, c := range map[string]struct {
		setting string
		whole   map[string]bool // by the token that is sent
	}{
		"with an admin token": {", admin_token = 'admin'", map[string]bool{"": false, "api": false, "admin": true}},
		"without one":         {"", map[string]bool{"": false, "api": false}},
	} {
		t.Run(name, func(t *testing.T) {
			d := start(t, "server = { api_token = 'api'"+c.setting+" }"+routed)
			const check = `{"key":"k","method":"GET","path":"/reset/hunter-secret"}`
			for range 50 { // the first few count as "GET /reset/*", which has the same public name
				d.serve(check, "X-Adaptived-Token", "api")
			}
			testkit.Eventually(t, "the route is learnt", func() bool {
				d.serve(check, "X-Adaptived-Token", "api")
				r := d.post("/check", check, "X-Adaptived-Token", "api")
				return slices.ContainsFunc(d.status().Targets[0].Routes, func(route testbed.Route) bool {
					return route.Name == "GET /reset/…" && route.Admitted > 5 && strings.HasPrefix(r.Tag, route.ID)
				})
			})
			for token, whole := range c.whole {
				r := d.do(http.MethodGet, "/status", "", "X-Adaptived-Token", token)
				testkit.Equal(t, fmt.Sprintf("the secret is shown to %q", token), strings.Contains(r.Body, "hunter-secret"), whole)
				testkit.Equal(t, "a challenge", r.Header.Get("WWW-Authenticate"), "")
			}
		})
	}
}

func TestIntegrationRandomPathsLeaveFewRoutes(t *testing.T) {
	// Digits would make a segment an ID, which is never a route's own.
	word := func() string { return strings.Map(func(c rune) rune { return 'a' + c%26 }, rand.Text()[:12]) }
	const mostRoutes = 64 + 1 // and "other"
	for _, field := range []string{"path", "route"} {
		d := start(t, routed)
		for range 4000 {
			d.serve(fmt.Sprintf(`{"key":%q,"method":"GET",%q:"/%s/%s"}`, word(), field, word(), word()))
		}
		testkit.Eventually(t, "there are routes", func() bool { return len(d.status().Targets[0].Routes) > 0 })
		routes, series := len(d.status().Targets[0].Routes), strings.Count(d.do(http.MethodGet, "/metrics", "").Body, "adaptived_route_in_flight{")
		t.Logf("4,000 random values of %s leave %d routes", field, routes)
		testkit.Between(t, "routes", routes, 1, mostRoutes)
		testkit.Between(t, "series", series, 1, mostRoutes)
	}
}
