//go:build integration

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// The balancer does not retry, so any check that a daemon drops reaches the client.
// Caddy 2.6's round robin can miss the one healthy upstream under concurrent requests.
const balancer = `:8000 {
	reverse_proxy %s {
		lb_policy random
		health_uri /readyz
		health_interval 200ms
	}
}`

func TestIntegrationARollingRestartFailsNoCheck(t *testing.T) {
	const limit = 100_000_000
	config := configFile(t, fmt.Sprintf("server.drain = '3s'\npolicies.default.limits = [{ rate = '%d/366d', algorithm = 'sliding_window' }]\n", limit)+redisAt(testkit.Redis(t).URL()))
	addrs := []string{freeAddress(t), freeAddress(t)}
	launch := func(addr string) daemon {
		return awaitDaemon(t, testkit.Run(t, nil, program, "--config", config, "--listen", addr), addr)
	}
	running := []daemon{launch(addrs[0]), launch(addrs[1])}
	port := testbed.FreePort(t.Context())
	proxies["Caddyfile"](t, t.TempDir(), fmt.Sprintf(balancer, strings.Join(addrs, " ")), port)
	balanced := daemon{&testbed.Daemon{URL: fmt.Sprint("http://127.0.0.1:", port), HTTP: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8}}}, t}
	testkit.Eventually(t, "the balancer listens", func() bool { _, err := balanced.Status(t.Context()); return err == nil })

	var admitted int64
	stop := keepDoing(t, func() { admitted += hammer(t, []daemon{balanced}, 8, 20, func(int) string { return `{"key":"k"}` }) })
	for range 2 {
		for i, addr := range addrs {
			running[i].Signal(syscall.SIGTERM)
			testkit.OK(t, running[i].Wait())
			running[i] = launch(addr)
			testkit.Eventually(t, "the balancer uses the new daemon", func() bool { return running[i].metric("checks_total") > 0 })
		}
	}
	stop()
	t.Log(admitted, "checks")
	testkit.Equal(t, "charged", limit-balanced.peek("default", "k").Remaining, admitted)
}
