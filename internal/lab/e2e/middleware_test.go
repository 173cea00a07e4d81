//go:build integration

package e2e

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const appPolicies = `
server.api_token = "` + appToken + `"
targets.api.latency.threshold = "10min"
[policies]
default = { target = "api", limits = [{ rate = "1000/s" }], overrides = { vip = "gold" } }
gold = { target = "api", limits = [{ rate = "1000/s" }] }
small = { limits = [{ rate = "2/h" }], deny = ["spam"] }
queue.limits = [{ rate = "2/3s", burst = 5, algorithm = "leaky_bucket" }]
line = { target = "api", limits = [{ rate = "2/3s", burst = 5, algorithm = "leaky_bucket" }] }
ip = { key_type = "ip", limits = [{ rate = "2/h" }] }
`

// An app is an application behind its middleware, with a daemon of its own.
type app struct {
	frontend
	tap       *tap
	framework string
}

// appTimeout is long enough for a busy machine, and short enough to wait out six times.
const appTimeout = 2 * time.Second

type cases map[string]func(*testing.T, app)

// middlewareCases is what the middleware and the client do, in every language. Each subject has a file.
var middlewareCases = []struct {
	config string
	cases  cases
}{
	{appPolicies, checkCases},
	{appPolicies, reportCases},
	{rulePolicies, ruleCases},
	{leasePolicies, leaseCases},
}

var isTag = regexp.MustCompile(`^[0-9a-f]{8}\.[0-9a-f]{6}$`).MatchString

// hold makes a request whose handler works until it is released.
func (a app) hold() (conn net.Conn, release func()) { return a.holdWith("", "") }

// holdWith is hold with more of the query, and with lines of headers.
func (a app) holdWith(query, headers string) (conn net.Conn, release func()) {
	file := filepath.Join(a.t.TempDir(), "released")
	return a.dial("GET /hold?until=" + url.QueryEscape(file) + query + " HTTP/1.1\r\nHost: x\r\n" + headers + "\r\n"), func() { writeFile(a.t, file, "") }
}

// preflights makes three CORS preflights. Frameworks differ in which 2xx they give one.
func (a app) preflights(headers ...string) string {
	a.t.Helper()
	statuses := a.statuses(http.MethodOptions, append(headers, "Origin", "https://page.test", "Access-Control-Request-Method", "GET")...)
	return regexp.MustCompile(`\b2\d\d`).ReplaceAllString(statuses, "2xx")
}

// together makes n requests at once, and counts how often each answer came.
func together(n int, request func(i int) (answer string)) map[string]int {
	answers := make([]string, n)
	var running sync.WaitGroup
	for i := range n {
		running.Go(func() { answers[i] = request(i) })
	}
	running.Wait()
	counts := map[string]int{}
	for _, answer := range answers {
		counts[answer]++
	}
	return counts
}

func TestIntegrationEveryMiddlewareBehavesAlike(t *testing.T) {
	for name := range frameworks {
		for _, subject := range middlewareCases {
			for what, test := range subject.cases {
				t.Run(name+"/"+what, func(t *testing.T) {
					t.Parallel()
					tp := startTap(t, start(t, subject.config))
					test(t, app{startApp(t, name, tp.URL, appTimeout), tp, name})
				})
			}
		}
	}
}

func TestIntegrationMiddlewareAloneProtectsAnApplication(t *testing.T) {
	for name, f := range frameworks {
		t.Run(name, func(t *testing.T) {
			d := start(t, shippedConfig(t), "ADAPTIVED_API_TOKEN="+appToken)
			twin := startApp(t, name, "http://"+freeAddress(t), 0) // with no daemon, so it soon makes no checks
			nominal := float64(f.workers) / appWork.Seconds()
			holdsAnOverload(t, startApp(t, name, d.URL, 0).url+"/work", nominal, gaugeOf(t, twin.url+"/work", f.workers), f.goodput)
		})
	}
}

// clientTestEnv starts the daemons that a client's own tests call.
func clientTestEnv(t *testing.T) []string {
	certificate := testkit.SelfSigned(t, "localhost")
	secure := start(t, fmt.Sprintf("server.tls_cert = %q\nserver.tls_key = %q\n", certificate.File, certificate.KeyFile)+appPolicies)
	return []string{
		"ADAPTIVED_URL=" + start(t, appPolicies).URL, "ADAPTIVED_API_TOKEN=" + appToken,
		"TLS_URL=" + strings.Replace(secure.URL, "http://127.0.0.1", "https://localhost", 1), "TLS_CA=" + certificate.File,
	}
}
