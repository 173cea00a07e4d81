//go:build integration

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const withRouteRules = hearing + `limits = [{ rate = "10/day" }]
[policies.login]
limits = [{ rate = "2/day" }]
[routes]
"GET /health" = { skip = true }
"GET /free" = { cost = 0 }
"POST /login" = { policy = "login" }
"/reports/{id}" = { cost = 4 }
` + forEnvoy

// status sends a request with no body exactly as it is written, and returns the status of the answer.
func (f frontend) status(method, target string) int {
	f.t.Helper()
	conn := f.dial(method + " " + target + " HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n")
	defer conn.Close()
	return statusOn(conn)
}

func TestIntegrationRouteRulesWorkThroughEveryProxy(t *testing.T) {
	eachProxySetup(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		p := startProxy(t, name, start(t, withRouteRules), service, patient)
		thrice := func(method, target string) string {
			return fmt.Sprint(p.status(method, target), p.status(method, target), p.status(method, target))
		}
		testkit.Equal(t, "under a rule's policy", thrice(http.MethodPost, "/login"), freshBucket)
		for _, target := range []string{"/login?a", "/LOGIN", "/login/", "//login", "/%6Cogin", "/health/../login", "/./login", "http://x/login"} {
			testkit.Equal(t, target, p.status(http.MethodPost, target), http.StatusTooManyRequests)
		}
		testkit.Equal(t, "at a rule's cost, with 8 left", thrice(http.MethodGet, "/reports/1"), freshBucket)
		testkit.Equal(t, "skipped", thrice(http.MethodGet, "/health?full"), "200 200 200")
		testkit.Equal(t, "free", thrice(http.MethodGet, "/free"), "200 200 200")
		for _, target := range []string{"/", "/health/../a", "/a/../health", "/HEALTH", "/health/", "/%68ealth", "/a?/health"} {
			testkit.Equal(t, target, p.status(http.MethodGet, target), http.StatusTooManyRequests)
		}
		testkit.Equal(t, "another method", p.status(http.MethodPost, "/health"), http.StatusTooManyRequests)
		testkit.Equal(t, "a client that names a skipped route", p.get("/", "X-Forwarded-Uri", "/health").Status, http.StatusTooManyRequests)
	})
}

func TestIntegrationSkippedAndFreeRequestsAreNotTimed(t *testing.T) {
	eachProxySetup(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		standIn := startStandIn(t)
		p := startProxy(t, name, start(t, withRouteRules), service, standIn.takeLogs, patient)
		for _, path := range []string{"/health", "/free", "/broken"} {
			p.get(path)
		}
		testkit.Equal(t, "the first report is of the last request", nextOf(t, standIn.reports).Errors, 1)
		testkit.Equal(t, "other reports", len(standIn.reports), 0)
	})
}

// Some of these files pass on a client's own X-Forwarded-Uri.
func TestIntegrationAReleasedProxyFileStillLimits(t *testing.T) {
	for release, names := range map[string][]string{"2787a8a": {"nginx.conf", "Caddyfile"}, "6bfc939": {"nginx.conf", "Caddyfile", envoyFile}} {
		for _, name := range names {
			t.Run(release+" "+name, func(t *testing.T) {
				file := readFile(t, strings.TrimSpace(succeeds(t, nil, root+"scripts/released", release))+"/deploy/"+name)
				service, _ := startEcho(t)
				d := start(t, hearing+"limits = [{ rate = '2/h' }, { in_flight = 1 }]\n[routes]\n'/health' = { skip = true }\n"+forEnvoy)
				p := startProxy(t, name, d, service, func(string) string { return file }, patient)
				testkit.Equal(t, "statuses", p.statuses(http.MethodGet), freshBucket)
				forged := p.get("/?route=forwarded", "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/health")
				testkit.Equal(t, "a client that names a skipped route", forged.Status, http.StatusTooManyRequests)
				testkit.Equal(t, "checks without a lease", d.metric("unleased_checks_total"), 2)
			})
		}
	}
}

func TestIntegrationTheThirdReleasesProxyFilesKeepTheirRulesAndLeases(t *testing.T) {
	for _, name := range []string{"nginx.conf", "Caddyfile", envoyFile} {
		t.Run(name, func(t *testing.T) {
			file := readFile(t, release(thirdRelease).source(t)+"/deploy/"+name)
			service, _ := startEcho(t)
			d := start(t, hearing+"limits = [{ rate = '2/h' }, { in_flight = 1, lease = '1h' }]\n[routes]\n'/health' = { skip = true }\n"+forEnvoy)
			p := startProxy(t, name, d, service, func(string) string { return file }, patient)
			testkit.Equal(t, "the first request", p.get("/").Status, http.StatusOK)
			testkit.Eventually(t, "its log line frees the place", func() bool { return p.get("/").Status == http.StatusOK })
			testkit.Equal(t, "a third", p.get("/").Status, http.StatusTooManyRequests)
			testkit.Equal(t, "a skipped route", p.get("/health").Status, http.StatusOK)
			forged := p.get("/?route=forwarded", "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/health")
			testkit.Equal(t, "a client that names a skipped route", forged.Status, http.StatusTooManyRequests)
			testkit.Equal(t, "some check had no lease", d.metric("unleased_checks_total") > 0, false)
		})
	}
}
