//go:build integration

package e2e

import (
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// No lease expires during a test, so only a release can free a place.
const oneAtATime = "policies.default = { key_header = 'X-API-Key', limits = [{ in_flight = 1, lease = '1h' }] }\n"

const hearsLogs = "server.access_logs = true\n"

// hang starts a request with the key k, which the service never answers.
func (p proxy) hang() net.Conn {
	p.t.Helper()
	before := p.served.Load()
	conn := p.dial("GET /hang HTTP/1.1\r\nHost: x\r\nX-API-Key: k\r\n\r\n")
	testkit.Eventually(p.t, "the service has it", func() bool { return p.served.Load() > before })
	return conn
}

func TestIntegrationAProxysLogFreesAPlace(t *testing.T) {
	eachProxySetup(t, func(t *testing.T, name string) {
		service, served := startEcho(t)
		fleet := startPair(t, hearsLogs+oneAtATime+redisAt(testkit.Redis(t).URL())+forEnvoy)
		// The log goes to one daemon, and the checks to another.
		_, port, _ := strings.Cut(fleet[1].grpcAddress(), ":")
		other := standIn{udpAddr: strings.TrimPrefix(fleet[1].URL, "http://"), grpcPort: port}
		p := startProxy(t, name, fleet[0], service, other.takeLogs, patient, byAPIKey)
		p.served = served
		for what, do := range map[string]func(){
			"an answer":      func() { p.get("/", "X-API-Key", "k") },
			"a 500":          func() { p.get("/broken", "X-API-Key", "k") },
			"a crash":        func() { p.get("/crash", "X-API-Key", "k") },
			"a large upload": func() { p.do(http.MethodPut, "/", strings.Repeat("x", 200_000), "X-API-Key", "k") },
			"a WebSocket":    func() { p.chat(0) },
			"a client that leaves": func() {
				conn := p.hang()
				testkit.Equal(t, "a second request meanwhile", p.get("/", "X-API-Key", "k").Status, http.StatusTooManyRequests)
				testkit.Equal(t, "one that denies being logged", p.get("/", "X-API-Key", "k", "X-Adaptived-Log", "no", "Connection", "X-Adaptived-Log").Status, http.StatusTooManyRequests)
				testkit.OK(t, conn.Close())
			},
		} {
			do()
			testkit.Equal(t, what+" was served", served.Swap(0), 1)
			testkit.Eventually(t, what+" frees its place", func() bool { return fleet[0].peek("default", "k").Remaining == 1 })
		}
		testkit.Eventually(t, "six releases are counted", func() bool { return fleet[1].metric("access_log_lines_total", "released") == 6 })
		lacks(t, "the log", fleet[0].Output(), "WARN")
	})
}

const threeAttempts = `policies.default = { key_header = "X-API-Key", count_statuses = [401], limits = [{ rate = "3/day", algorithm = "sliding_log", block_for = "100d" }] }` + "\n"

func TestIntegrationAttemptsAtOnceThroughAProxy(t *testing.T) {
	eachProxySetup(t, func(t *testing.T, name string) {
		var served atomic.Int64
		answer := make(chan struct{})
		service := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			served.Add(1)
			select {
			case <-answer:
			case <-r.Context().Done():
			}
		}))
		t.Cleanup(service.Close)
		d := start(t, hearsLogs+threeAttempts+forEnvoy)
		p := startProxy(t, name, d, service.URL, patient, byAPIKey)
		for range 12 {
			p.dial("GET / HTTP/1.1\r\nHost: x\r\nX-API-Key: k\r\n\r\n")
		}
		testkit.Eventually(t, "three are served, and nine denied", func() bool { return served.Load() == 3 && d.metric("checks_total", `"limited"`) == 9 })
		close(answer)
		testkit.Eventually(t, "right passwords have locked nobody out", func() bool { r := d.peek("default", "k"); return r.Allowed && r.Remaining == 3 })
	})
}

func TestIntegrationAProxysLogSettlesAnAttempt(t *testing.T) {
	eachProxySetup(t, func(t *testing.T, name string) {
		service, served := startEcho(t)
		d := start(t, hearsLogs+threeAttempts+forEnvoy)
		p := startProxy(t, name, d, service, patient, byAPIKey)
		p.served = served
		left := func(what string, want int64) {
			testkit.Eventually(t, what+" is settled", func() bool {
				return d.metric("access_log_lines_total", "released") == float64(served.Load()) && d.peek("default", "k").Remaining == want
			})
		}
		for range 5 {
			testkit.Equal(t, "a right password", p.get("/", "X-API-Key", "k").Status, http.StatusOK)
			left("a right password", 3)
		}
		testkit.OK(t, p.hang().Close())
		left("an attempt whose client hung up", 2)
		for _, want := range []int64{1, 0} {
			testkit.Equal(t, "a wrong password", p.get("/wrong", "X-API-Key", "k").Status, http.StatusUnauthorized)
			left("a wrong password", want)
		}
		testkit.Eventually(t, "the key is locked out", func() bool { return d.post("/check", `{"key":"k","peek":true}`).RetryAfterMS > 99*86_400_000 })
		testkit.Equal(t, "then a right password", p.get("/", "X-API-Key", "k").Status, http.StatusTooManyRequests)
	})
}

func TestIntegrationAProxyThatCannotReleaseHoldsNoPlace(t *testing.T) {
	silent := replacing("proxy_set_header X-Adaptived-Log", "#", "header_up X-Adaptived-Log", "#", "- generic_key: { descriptor_key: adaptived.log", "#")
	for what, c := range map[string]struct {
		frontend, config string
		edit             func(string) string
		warning          string
	}{
		"nginx does not say that it logs": {"nginx.conf", hearsLogs, silent, "does not send X-Adaptived-Log"},
		"Caddy does not say that it logs": {"Caddyfile", hearsLogs, silent, "does not send X-Adaptived-Log"},
		"Envoy does not say that it logs": {envoyFile, forEnvoy, silent, "has no adaptived.log entry"},
		"the daemon hears no logs":        {"nginx.conf", "", replacing(), "server.access_logs"},
		"the proxy is not trusted":        {"Caddyfile", hearsLogs + "server.trusted_proxies = ['192.0.2.1']\n", replacing(), "server.trusted_proxies"},
	} {
		t.Run(what, func(t *testing.T) {
			service, served := startEcho(t)
			d := start(t, oneAtATime+c.config)
			p := startProxy(t, c.frontend, d, service, c.edit, patient, byAPIKey)
			p.served = served
			p.hang()
			testkit.Equal(t, "requests beside it", p.statuses(http.MethodGet, "X-API-Key", "k"), "200 200 200")
			testkit.Equal(t, "free places", d.peek("default", "k").Remaining, 1)
			d.awaitLogTimes("in_flight is not enforced", 1)
			testkit.Equal(t, "checks without a lease", d.metric("unleased_checks_total", `"default"`), 4)
			testkit.Equal(t, "the cap has a rate", !math.IsNaN(d.metric("limit_rate")), false)
			contains(t, "the warning", d.Output(), c.warning)
		})
	}
}
