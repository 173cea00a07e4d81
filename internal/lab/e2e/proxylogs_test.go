//go:build integration

package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// slowness is what a client or a check adds. Whatever takes as long is over the threshold.
const slowness = 1500 * time.Millisecond

const hearing = `
server.access_logs = true
[targets.api]
latency = { threshold = "1s" }
errors = { threshold = 50 }
[policies.default]
target = "api"
key_header = "X-API-Key"
`

// readingsAfter calls do, and returns the latency and errors that the daemon then
// reads. Each is -1 if the daemon has no reading.
func (d daemon) readingsAfter(do func()) (latency, errors float64) {
	d.t.Helper()
	lines := d.metric("access_log_lines_total")
	do()
	testkit.Eventually(d.t, "a line has come", func() bool { return d.metric("access_log_lines_total") > lines })
	// A report of CPU shows when the step that holds the line is over.
	for _, cpu := range []float64{1, 2} {
		testkit.Eventually(d.t, "a step is taken", func() bool {
			d.post("/report", fmt.Sprintf(`{"target":"api","cpu":%v}`, cpu))
			return d.metric("signal", `"cpu"`) == cpu/100
		})
	}
	values := [2]float64{-1, -1}
	for i, s := range d.status().Targets[0].Signals[1:] {
		if s.Value != nil {
			values[i] = *s.Value
		}
	}
	return values[0], values[1]
}

func TestIntegrationALogLineSaysOnlyHowTheServiceDid(t *testing.T) {
	const none, quick, slow = "none", "quick", "slow"
	upload := func(size int) func(proxy) {
		return func(p proxy) {
			conn := p.dial(fmt.Sprintf("POST / HTTP/1.1\r\nHost: x\r\nConnection: close\r\nContent-Length: %d\r\n\r\nx", size))
			time.Sleep(slowness)
			fmt.Fprint(conn, strings.Repeat("x", size-1))
			_, _ = io.Copy(io.Discard, conn) // the test reads the log line, not the answer
		}
	}
	leave := func(after time.Duration) func(proxy) {
		return func(p proxy) {
			conn := p.dial("GET /hang HTTP/1.1\r\nHost: x\r\n\r\n")
			testkit.Eventually(p.t, "the service has it", func() bool { return p.served.Load() > 0 })
			time.Sleep(after)
			conn.Close()
		}
	}
	timeout := replacing("proxy_pass http://127.0.0.1:3000;", "proxy_pass http://127.0.0.1:3000; proxy_read_timeout 2s;",
		"keepalive off", "response_header_timeout 2s", "idle_timeout: 60s", "idle_timeout: 2s")
	for what, c := range map[string]struct {
		do           func(proxy)
		nginx, caddy string // the latency; Envoy's is as nginx's
		errors       float64
	}{
		"an answer":              {func(p proxy) { p.get("/") }, quick, quick, 0},
		"a 500":                  {func(p proxy) { p.get("/broken") }, quick, quick, 1},
		"a crash":                {func(p proxy) { p.get("/crash") }, none, none, 1},
		"a timeout":              {func(p proxy) { p.get("/hang") }, slow, slow, 1},
		"a client that gives up": {leave(slowness - 300*time.Millisecond), slow, slow, -1},
		"a client that leaves":   {leave(0), none, none, -1},
		"a slow upload":          {upload(1000), quick, quick, 0},
		"a large slow upload":    {upload(200_000), quick, none, 0},
		"a slow download":        {func(p proxy) { p.get("/download") }, quick, quick, 0},
		"a WebSocket":            {func(p proxy) { p.chat(slowness) }, none, none, -1},
		"a check that waits":     {func(p proxy) { p.daemon.post("/check", `{"key":"k"}`); p.get("/", "X-API-Key", "k") }, quick, quick, 0},
	} {
		t.Run(what, func(t *testing.T) {
			eachReporter(t, func(t *testing.T, name string) {
				t.Parallel()
				service, served := startEcho(t)
				d := start(t, strings.Replace(hearing, "latency =", "cpu = { source = 'report', threshold = 80 }\nlatency =", 1)+
					"limits = [{ rate = '2/3s', burst = 9, algorithm = 'leaky_bucket' }]\n"+forEnvoy)
				edit := replacing()
				if what == "a timeout" {
					edit = timeout
				}
				p := startProxy(t, name, d, service, edit, patient)
				p.served = served
				latency, errors := d.readingsAfter(func() { c.do(p) })
				got, want := quick, map[string]string{"nginx.conf": c.nginx, "Caddyfile": c.caddy, envoyFile: c.nginx}[name]
				if latency < 0 {
					got = none
				} else if latency > 1 {
					got = slow
				}
				testkit.Equal(t, fmt.Sprint("a latency of ", latency, " from ", d.metric("access_log_lines_total", "reported"), " reported lines"), got, want)
				if want != none || c.errors != 0 {
					testkit.Equal(t, "errors", errors, c.errors)
				}
				testkit.Equal(t, "unreadable lines", d.metric("access_log_lines_total", "unreadable"), 0)
			})
		})
	}
}

func TestIntegrationALogLineHoldsNoSecretAndNeedsTheToken(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		tap, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		testkit.OK(t, err)
		t.Cleanup(func() { testkit.OK(t, tap.Close()) })
		service, _ := startEcho(t)
		config := hearing + "limits = [{ rate = '1/h' }]"
		d := start(t, config, "ADAPTIVED_API_TOKEN=secret-token")
		p := startProxy(t, name, d, service, replacing(`X-Adaptived-Token ""`, `X-Adaptived-Token "secret-token"`, "TOKEN:none", "TOKEN:secret-token",
			"server=127.0.0.1:8080", "server="+tap.LocalAddr().String(), "udp/127.0.0.1:8080", "udp/"+tap.LocalAddr().String()))
		next := func() string {
			buf := make([]byte, 64<<10)
			testkit.OK(t, tap.SetReadDeadline(time.Now().Add(testbed.Patience)))
			n, err := tap.Read(buf)
			testkit.OK(t, err)
			return string(buf[:n])
		}
		secrets := []string{"X-API-Key", "secret-key", "Cookie", "c=secret-cookie", "Authorization", "Bearer secret-bearer"}
		testkit.Equal(t, "status", p.do(http.MethodPost, "/secret-path?secret-query", "secret-body", secrets...).Status, http.StatusOK)
		line := next()
		lacks(t, "the line", line, "secret")
		d.sendLogLine(line, "reported")
		start(t, config, "ADAPTIVED_API_TOKEN=another").sendLogLine(line, "unknown_ticket")

		// Only nginx can leave out a denial's line.
		testkit.Equal(t, "status", p.get("/", secrets...).Status, http.StatusTooManyRequests)
		p.get("/")
		d.sendLogLine(next(), map[string]string{"nginx.conf": "reported", "Caddyfile": "skipped"}[name])
	})
}

// The shipped config, without the signals of the machine itself, which other tests keep busy.
func shippedConfig(t *testing.T) string {
	return regexp.MustCompile(`(?m)^(cpu|memory) = .*$`).ReplaceAllString(readFile(t, root+"config.toml"), "")
}

func startOneThread(t *testing.T) (url string, capacity float64) {
	port := testbed.FreePort(t.Context())
	node := testkit.Run(t, nil, "node", "testdata/one-thread.mjs", fmt.Sprint(port))
	testkit.Eventually(t, "Node listens", func() bool { return strings.Contains(node.Output(), "listening") })
	return fmt.Sprint("http://127.0.0.1:", port), 26
}

func startPool(t *testing.T) (url string, capacity float64) {
	pool := traffic.Condition{Workers: 2, Work: 70 * time.Millisecond}
	service, err := traffic.StartService(t.Context(), pool, nil)
	testkit.OK(t, err)
	t.Cleanup(service.Close)
	return service.URL, pool.Capacity()
}

func TestIntegrationAProxyAloneProtectsAService(t *testing.T) {
	for kind, startService := range map[string]func(*testing.T) (string, float64){"one thread": startOneThread, "a pool": startPool} {
		t.Run(kind, func(t *testing.T) {
			eachReporter(t, func(t *testing.T, name string) {
				service, capacity := startService(t)
				p := startProxy(t, name, start(t, shippedConfig(t)+forEnvoy), service)
				holdsAnOverload(t, p.url, capacity, steady(capacity), 0.85)
			})
		})
	}
}

func TestIntegrationAProbeWaitsInTheAcceptQueue(t *testing.T) {
	service, capacity := startOneThread(t)
	d := start(t, fmt.Sprintf("[targets.api]\nlatency = { source = 'probe', url = %q, threshold = '1min', timeout = '2min' }", service))
	testkit.Eventually(t, "the idle service is probed", func() bool { return d.metric("signal") > 0 })
	fresh := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	for range int(3 * capacity) {
		go testbed.Fetch(t.Context(), fresh, http.MethodGet, service, "") //nolint:errcheck // only its place in the queue matters
	}
	testkit.Eventually(t, "a probe has waited", func() bool { return d.metric("signal") > 1 })
}

// With kept connections Node answers most requests in a steady time, while the rest
// starve at accept. That looks like a slow endpoint, and is a queue.
func TestIntegrationAServerThatStarvesRequestsIsStillCut(t *testing.T) {
	service, capacity := startOneThread(t)
	d := start(t, shippedConfig(t))
	p := startProxy(t, "Caddyfile", d, service, replacing("keepalive off", ""))
	load := flood(t, traffic.Stream{URL: p.url, Rate: 3 * capacity})
	awaitGoodput(t, load, 0.85, steady(capacity), 400*time.Millisecond)
}
