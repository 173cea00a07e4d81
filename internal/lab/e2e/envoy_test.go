//go:build integration

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// patient gives the daemon time on any machine, for tests that count every request.
var patient = replacing("timeout: 0.02s", "timeout: 30s")

// byAPIKey makes Envoy's file check X-API-Key in place of the client's address.
var byAPIKey = replacing("{ remote_address: {} }", "{ request_headers: { header_name: x-api-key, descriptor_key: key } }")

// startEnvoy starts the shipped file, in which only the addresses have been changed.
func startEnvoy(t *testing.T, d daemon, serviceURL string, edits ...func(string) string) proxy {
	t.Helper()
	file, port := readFile(t, root+"deploy/"+envoyFile), testbed.FreePort(t.Context())
	for _, edit := range edits {
		file = edit(file)
	}
	service, err := url.Parse(serviceURL)
	testkit.OK(t, err)
	_, grpcPort, _ := strings.Cut(d.grpcAddress(), ":")
	file = replacing("0.0.0.0, port_value: 8000", fmt.Sprint("127.0.0.1, port_value: ", port), "port_value: 3000", "port_value: "+service.Port(), "port_value: 8081", "port_value: "+grpcPort)(file)
	envoy := testkit.Run(t, nil, "envoy", "--disable-hot-restart", "--concurrency", "1", "-c", writeFile(t, filepath.Join(t.TempDir(), "envoy.yaml"), file))
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the end of Envoy's log:\n%s", envoy.Output()[max(0, len(envoy.Output())-2000):])
		}
	})
	testkit.Eventually(t, "Envoy listens", func() bool { return strings.Contains(envoy.Output(), "starting workers") })
	p := proxy{frontend: frontend{t, fmt.Sprint("http://127.0.0.1:", port), d.HTTP}, daemon: d, log: envoy.Output}
	p.awaitListening()
	return p
}

func TestIntegrationEnvoyLimitsAndFailsOpen(t *testing.T) {
	service, _ := startEcho(t)
	d := start(t, "server.api_token = 'secret'\npolicies.default.limits = [{ rate = '2/day' }]\n"+forEnvoy)
	p := startEnvoy(t, d, service, patient, replacing("value: none", "value: secret"))
	for i, want := range []string{"200 1", "200 0", "429 0"} {
		r := p.get("/")
		testkit.Equal(t, fmt.Sprint("request ", i), fmt.Sprint(r.Status, " ", r.Header.Get("X-RateLimit-Remaining")), want)
		testkit.Equal(t, "its limit", fmt.Sprint(r.Header.Values("X-RateLimit-Limit")), "[2, 2;w=86400]")
		testkit.Equal(t, "it has Retry-After", r.Header.Get("Retry-After") != "", i == 2)
	}
	testkit.Equal(t, "another client", p.from("127.0.0.2").get("/").Status, http.StatusOK)
	d.Kill()
	testkit.Equal(t, "with the daemon down", p.get("/").Status, http.StatusOK)
}

func TestIntegrationEnvoyIsAnsweredInTimeWithRedisFrozen(t *testing.T) {
	service, _ := startEcho(t)
	server := testkit.Redis(t)
	d := start(t, "policies.default.limits = [{ rate = '5/day' }]\n"+redisAt(server.URL())+forEnvoy)
	p := startEnvoy(t, d, service)
	server.Signal(syscall.SIGSTOP)
	testkit.Eventually(t, "a request is denied", func() bool { return p.get("/").Status == http.StatusTooManyRequests })
	testkit.Equal(t, "the store, before any call has timed out", d.status().Store.Source, "redis")
	testkit.Equal(t, "admitted from memory", d.metric("checks_total", `"ok"`, "fallback"), 5)
}

func TestIntegrationEnvoyChargesTokensAfterTheAnswer(t *testing.T) {
	llm := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			w.Header().Set("X-Tokens", "600")
		}
	}))
	t.Cleanup(llm.Close)
	d := start(t, "policies.default.limits = [{ rate = '100/s' }]\npolicies.tokens.limits = [{ rate = '1000/366d' }]\n"+forEnvoy)
	p := startEnvoy(t, d, llm.URL, patient, turnOn("tokens"))
	testkit.Equal(t, "an answer without tokens", p.get("/models", "X-API-Key", "k").Status, http.StatusOK)
	for _, balance := range []int64{400, -200} {
		testkit.Equal(t, "status", p.get("/", "X-API-Key", "k").Status, http.StatusOK)
		testkit.Eventually(t, "the tokens are charged", func() bool { r := d.peek("tokens", "k"); return r.Remaining-r.Debt == balance })
	}
	testkit.Equal(t, "in debt", p.get("/", "X-API-Key", "k").Status, http.StatusTooManyRequests)
	testkit.Equal(t, "another key", p.get("/", "X-API-Key", "j").Status, http.StatusOK)
	testkit.Equal(t, "no key", p.get("/").Status, http.StatusOK)
	testkit.Eventually(t, "five checks and three charges are counted", func() bool { return d.metric("checks_total", `"tokens"`) == 8 })
	testkit.Equal(t, "Envoy's complaint", regexp.MustCompile(`.*\[(warning|error)\].*hits_addend.*`).FindString(p.log()), "")
}

func TestIntegrationEnvoyAdvertisesABucketsRate(t *testing.T) {
	service, _ := startEcho(t)
	for limit, want := range map[string]string{
		"rate = '100/s', burst = 200": "100, 100;w=1 and 100",
		"rate = '100/h', burst = 10":  "100, 100;w=3600 and 9",
		"rate = '0.5/s', burst = 10":  "10 and 9",
	} {
		h := startEnvoy(t, start(t, "policies.default.limits = [{ "+limit+" }]\n"+forEnvoy), service, patient).get("/").Header
		testkit.Equal(t, limit, h.Get("X-RateLimit-Limit")+" and "+h.Get("X-RateLimit-Remaining"), want)
	}
}

func TestIntegrationEnvoyLetsAStreamOutlastItsDefaultTimeout(t *testing.T) {
	t.Parallel()
	const events = 17
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		for range events {
			fmt.Fprint(w, "data: x\n\n")
			_ = http.NewResponseController(w).Flush() // on failure the client's assertion fails
			time.Sleep(time.Second)
		}
	}))
	t.Cleanup(service.Close)
	testkit.Equal(t, "events", strings.Count(startEnvoy(t, start(t, forEnvoy), service.URL).get("/").Body, "data"), events)
}

func TestIntegrationAWaitInsideEnvoyIsLatency(t *testing.T) {
	// Each attempt is well under the threshold, and four of them are over it.
	const attempt, attempts = 400 * time.Millisecond, 4
	for what, c := range map[string]struct {
		edit     func(string) string
		requests int
	}{
		"for a connection": {replacing("\n    - name: service\n", "\n    - name: service\n      circuit_breakers: { thresholds: [{ max_connections: 1 }] }\n"), attempts},
		"for retries":      {replacing("timeout: 0s,", fmt.Sprintf("timeout: 0s, retry_policy: { retry_on: 5xx, num_retries: %d },", attempts-1)), 1},
	} {
		t.Run(what, func(t *testing.T) {
			service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				time.Sleep(attempt)
				w.WriteHeader(http.StatusServiceUnavailable)
			}))
			t.Cleanup(service.Close)
			standIn := startStandIn(t)
			p := startEnvoy(t, start(t, forEnvoy), service.URL, standIn.takeLogs, c.edit, patient)
			began := time.Now()
			for range c.requests {
				p.dial("GET / HTTP/1.1\r\nHost: x\r\nX-Adaptived-Checked-Ms: 99999\r\n\r\n")
			}
			var longest float64
			for range c.requests {
				longest = max(longest, nextOf(t, standIn.reports).Latencies[0])
			}
			testkit.Between(t, "the longest latency", longest, 2*attempt.Seconds(), time.Since(began).Seconds())
		})
	}
}

func TestIntegrationAWaitForEnvoysCheckIsNotLatency(t *testing.T) {
	service, _ := startEcho(t)
	d, standIn := start(t, forEnvoy), startStandIn(t)
	p := startEnvoy(t, d, service, standIn.takeLogs, patient, replacing("timeout: 1s", "timeout: 60s"))
	d.Signal(syscall.SIGSTOP)
	began := time.Now()
	p.dial("GET / HTTP/1.1\r\nHost: x\r\n\r\n")
	time.Sleep(slowness)
	d.Signal(syscall.SIGCONT)
	latency := nextOf(t, standIn.reports).Latencies[0]
	testkit.Between(t, "the latency", latency, 0, (time.Since(began) - slowness).Seconds())
}

// Contour's Envoy shows a certificate, and sends no metadata.
func TestIntegrationEnvoyShowsACertificateInPlaceOfTheToken(t *testing.T) {
	service, _ := startEcho(t)
	server, client := testkit.SelfSigned(t, "127.0.0.1"), testkit.SelfSigned(t, "envoy")
	d := start(t, fmt.Sprintf("server = { tls_cert = %q, tls_key = %q, api_token = 'secret' }\npolicies.default.limits = [{ rate = '2/h' }]\n%sclient_ca_file = %q",
		server.File, server.KeyFile, forEnvoy, client.File))
	socket := fmt.Sprintf(`      transport_socket: { name: tls, typed_config: { "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext,
        common_tls_context: { alpn_protocols: [h2], tls_certificates: [{ certificate_chain: { filename: %q }, private_key: { filename: %q } }] } } }
`, client.File, client.KeyFile)
	p := startEnvoy(t, d, service, patient, replacing("initial_metadata:", "#", "      health_checks:", socket+"      health_checks:"))
	testkit.Equal(t, "statuses", p.statuses(http.MethodGet), freshBucket)
}
