//go:build integration

package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

var nodeFrameworks = map[string]framework{
	"node:http": {command: node("http.js"), workers: 1, goodput: 0.85},
	"Express":   {command: node("express.js"), workers: 1, goodput: 0.85, routes: "/users/:id"},
	"Fastify":   {command: node("fastify.js"), workers: 1, goodput: 0.85, routes: "/users/:id /orgs/:org/teams/:id"},
	"Koa":       {command: node("koa.js"), workers: 1, goodput: 0.85, routes: "/users/:id /orgs/:org/teams/:id"},
	"Hono":      {command: node("hono.js"), workers: 1, goodput: 0.85, routes: "/users/:id /orgs/:org/teams/:id"},
}

func node(file string) func(*testing.T, string) []string {
	return func(*testing.T, string) []string { return []string{"node", "../apps/" + file} }
}

// nodeLeases is for the client's tests of leases and limits. No lease expires while they run.
const nodeLeases = `
server.api_token = "` + appToken + `"
[policies]
default.limits = [{ name = "hour", rate = "1000/h" }]
one.limits = [{ name = "jobs", in_flight = 1, lease = "10min" }]
`

func TestIntegrationTheNodeClientsOwnTests(t *testing.T) {
	env := append(clientTestEnv(t), "LEASES_URL="+start(t, nodeLeases).URL)
	files, err := filepath.Glob(root + "client/node/test/*.test.mjs")
	testkit.OK(t, err)
	t.Log(succeeds(t, env, "node", append([]string{"--test", "--test-reporter=spec"}, files...)...))
}

func TestIntegrationNodeDoesNotCountAnIdleFreezeAsLatency(t *testing.T) {
	tp, port := startTap(t, start(t, appPolicies)), fmt.Sprint(testbed.FreePort(t.Context()))
	process := testkit.Run(t, []string{"ADAPTIVED_URL=" + tp.URL, "ADAPTIVED_API_TOKEN=" + appToken, "TIMEOUT_MS=60000", "PORT=" + port}, "node", "../apps/http.js")
	f := frontend{t: t, url: "http://127.0.0.1:" + port}
	f.awaitListening()
	const freezes = 3
	for i := range freezes {
		time.Sleep(300 * time.Millisecond)
		process.Signal(syscall.SIGSTOP)
		time.Sleep(2 * time.Second)
		f.dial("GET / HTTP/1.1\r\nHost: x\r\n\r\n")
		process.Signal(syscall.SIGCONT)
		tp.reported(t, "default", i+1)
	}
	// One freeze may catch the loop in a timer, where it is not idle.
	testkit.Between(t, "the median latency", slices.Sorted(slices.Values(tp.sum("default").Latencies))[freezes/2], 0, 1500)
}

func TestIntegrationNodeHoldsAWebSocketsLease(t *testing.T) {
	for _, name := range []string{"Fastify", "Hono"} { // the others do not run the middleware for a handshake
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tp := startTap(t, start(t, leasePolicies))
			a := app{startApp(t, name, tp.URL, appTimeout), tp, name}
			config, err := websocket.NewConfig("ws"+strings.TrimPrefix(a.url, "http")+"/socket", a.url)
			testkit.OK(t, err)
			config.Header.Set("X-Plan", "one")
			conn, err := config.DialContext(t.Context())
			testkit.OK(t, err)
			testkit.Equal(t, "beside the WebSocket", a.get("/", "X-Plan", "one").Error, "limited")
			testkit.OK(t, conn.Close())
			testkit.Equal(t, "the release's status", tp.released(t, 1)[0], http.StatusSwitchingProtocols)
			a.awaitPlace("one")
		})
	}
}
