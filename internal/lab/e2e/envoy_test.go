//go:build integration

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// patient gives the daemon time on any machine, for tests that count every request.
var patient = replacing("timeout: 0.02s", "timeout: 30s")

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
	p := proxy{front: front{t, fmt.Sprint("http://127.0.0.1:", port), d.HTTP}, daemon: d}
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
	llm := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Tokens", "600") }))
	t.Cleanup(llm.Close)
	d := start(t, "policies.default.limits = [{ rate = '100/s' }]\npolicies.tokens.limits = [{ rate = '1000/366d' }]\n"+forEnvoy)
	p := startEnvoy(t, d, llm.URL, patient, turnOn("tokens"))
	for _, balance := range []int64{400, -200} {
		testkit.Equal(t, "status", p.get("/", "X-API-Key", "k").Status, http.StatusOK)
		testkit.Eventually(t, "the tokens are charged", func() bool { r := d.peek("tokens", "k"); return r.Remaining-r.Debt == balance })
	}
	testkit.Equal(t, "in debt", p.get("/", "X-API-Key", "k").Status, http.StatusTooManyRequests)
	testkit.Equal(t, "another key", p.get("/", "X-API-Key", "j").Status, http.StatusOK)
}
