//go:build integration

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// scenarioConfig has the shipped limit for each key, which no client in a scenario comes near.
const scenarioConfig = `
server.access_logs = true
[targets.api]
latency = { threshold = "250ms" }
[policies.default]
target = "api"
key_header = "X-API-Key"
limits = [{ rate = "100/s", burst = 200 }]
` + forEnvoy

// adaptiveEnvoy sets only the two intervals that the filter has no default for.
const adaptiveEnvoy = `
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: %d } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: service
                route_config:
                  virtual_hosts: [{ name: service, domains: ["*"], routes: [{ match: { prefix: / }, route: { cluster: service } }] }]
                http_filters:
                  - name: envoy.filters.http.adaptive_concurrency
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.adaptive_concurrency.v3.AdaptiveConcurrency
                      gradient_controller_config:
                        concurrency_limit_params: { concurrency_update_interval: 0.1s }
                        min_rtt_calc_params: { interval: 60s }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
%s`

// A side is a scenario's service behind one limiter, or none.
type side struct {
	name, url string
	judged    bool // adaptived protects it, so its score must pass
}

// A stage starts the sides of one run, each with its own service and, if it needs one, its own daemon.
type stage struct {
	t        *testing.T
	scenario scenario
	binary   string
}

func (s stage) daemon(name string, env ...string) daemon {
	d := startBinary(s.t, s.binary, scenarioConfig, env...)
	s.t.Logf("%s: the status page is at %s/", name, d.URL)
	return d
}

// serve does not wait for its requests at the end, as httptest's Close would: a backlog takes minutes.
func (s stage) serve(h http.Handler) (url string) {
	server := httptest.NewServer(h)
	s.t.Cleanup(func() { testkit.OK(s.t, server.Config.Close()) })
	return server.URL
}

// unprotected frees the connection of a client that leaves, or a backlog would use up the file descriptors.
func (s stage) unprotected() side {
	return side{name: "no limiter", url: s.serve(http.TimeoutHandler(s.scenario.service(s.t), testbed.Patience, ""))}
}

// envoysFilter puts Envoy's adaptive concurrency filter before a service that has no limiter.
func (s stage) envoysFilter(unprotected side) side {
	service, port := unprotected.url, testbed.FreePort(s.t.Context())
	file := fmt.Sprintf(adaptiveEnvoy, port, envoyCluster("service", service[strings.LastIndex(service, ":")+1:], ""))
	envoy := testkit.Run(s.t, nil, "envoy", "--disable-hot-restart", "--concurrency", "1", "-c", writeFile(s.t, filepath.Join(s.t.TempDir(), "envoy.yaml"), file))
	testkit.Eventually(s.t, "Envoy listens", func() bool { return strings.Contains(envoy.Output(), "starting workers") })
	f := frontend{t: s.t, url: fmt.Sprint("http://127.0.0.1:", port)}
	f.awaitListening()
	return side{name: "Envoy's adaptive concurrency", url: f.url}
}

func (s stage) goMiddleware() side {
	return side{"adaptived, with its Go middleware", s.serve(protect(s.daemon("Go"), "default", s.scenario.service(s.t))), true}
}

// protect puts a service behind the Go middleware, keyed by X-API-Key.
func protect(d daemon, policy string, service http.Handler) http.Handler {
	return client.New(d.URL, client.Options{}).Middleware(client.MiddlewareOptions{
		Policy:  policy,
		Key:     func(r *http.Request) string { return r.Header.Get("X-API-Key") },
		OnError: func(error) {}, // the last report may come after the daemon has stopped
	})(service)
}

// proxy starts a shipped file. Envoy's is keyed by X-API-Key, as all clients here have one address.
func (s stage) proxy(name, file string) side {
	byKey := replacing("{ remote_address: {} }", "{ request_headers: { header_name: x-api-key, descriptor_key: key } }")
	return side{name, startProxy(s.t, file, s.daemon(name), s.unprotected().url, byKey).url, true}
}

// app starts an application once for each side of hot-route.
func (s stage) app(name string) []side {
	unprotected := func() side { // it has no daemon, so it soon makes no checks
		return side{name: "no limiter", url: startApp(s.t, name, "http://"+freeAddress(s.t), 0).url}
	}
	return []side{
		unprotected(), s.envoysFilter(unprotected()),
		{name + " middleware", startApp(s.t, name, s.daemon(name, "ADAPTIVED_API_TOKEN="+appToken).URL, 0).url, true},
	}
}
