//go:build integration

package e2e

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	als "github.com/envoyproxy/go-control-plane/envoy/service/accesslog/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/envoy"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/sampler"
)

// A standIn takes the place of the daemon, to show what a proxy sends. It reads logs as the daemon does.
type standIn struct {
	routes  chan string
	reports chan sampler.Report
	logs    *accesslog.Reader

	httpAddr, udpAddr, grpcPort string
}

func startStandIn(t *testing.T) *standIn {
	p := &standIn{routes: make(chan string, 64), reports: make(chan sampler.Report, 64)}
	p.logs = accesslog.NewReader(p, testkit.Quiet)

	web := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		p.routes <- strings.Join(append(r.Header.Values("X-Forwarded-Method"), r.Header.Values("X-Forwarded-Uri")...), " ")
	}))
	t.Cleanup(web.Close)

	udp, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testkit.OK(t, err)
	t.Cleanup(func() { testkit.OK(t, udp.Close()) })
	go p.logs.Serve(udp)

	ln, err := testbed.Listen(t.Context())
	testkit.OK(t, err)
	server := grpc.NewServer()
	rls.RegisterRateLimitServiceServer(server, p)
	als.RegisterAccessLogServiceServer(server, p)
	t.Cleanup(server.Stop)
	go server.Serve(ln) //nolint:errcheck // a failure shows as silence

	p.httpAddr, p.udpAddr = web.Listener.Addr().String(), udp.LocalAddr().String()
	_, p.grpcPort, _ = strings.Cut(ln.Addr().String(), ":")
	return p
}

func (*standIn) Trusts(netip.Addr) bool { return true }

func (p *standIn) Redeem(_ string, r sampler.Report) bool { p.reports <- r; return true }

func (*standIn) Release(string, int) error { return nil }

func (p *standIn) ShouldRateLimit(_ context.Context, req *rls.RateLimitRequest) (*rls.RateLimitResponse, error) {
	var values []string
	for _, entry := range req.GetDescriptors()[1].GetEntries()[:2] {
		values = append(values, entry.GetValue())
	}
	p.routes <- strings.Join(values, " ")
	return &rls.RateLimitResponse{OverallCode: rls.RateLimitResponse_OK}, nil
}

func (p *standIn) StreamAccessLogs(stream als.AccessLogService_StreamAccessLogsServer) error {
	for {
		message, err := stream.Recv()
		if err != nil {
			return err
		}
		for _, entry := range message.GetHttpLogs().GetLogEntry() {
			p.logs.Hear(envoy.ReadEntry(entry), func(r sampler.Report) { p.reports <- r })
		}
	}
}

// takeChecks edits a proxy's file so that it asks the stand-in.
func (p *standIn) takeChecks(file string) string {
	file, _, _ = strings.Cut(file, "      health_checks:")
	return replacing("127.0.0.1:8080", p.httpAddr, "port_value: 8081", "port_value: "+p.grpcPort)(file)
}

// takeLogs edits a proxy's file so that it asks the daemon, and logs to the stand-in.
func (p *standIn) takeLogs(file string) string {
	return replacing("server=127.0.0.1:8080", "server="+p.udpAddr, "udp/127.0.0.1:8080", "udp/"+p.udpAddr,
		"grpc_service: *adaptived", "grpc_service: { envoy_grpc: { cluster_name: logs } }",
		"  clusters:\n", "  clusters:\n"+envoyCluster("logs", p.grpcPort, ", http2_protocol_options: {}"))(file)
}

func envoyCluster(name, port, options string) string {
	return fmt.Sprintf("    - { name: %s%s, load_assignment: { cluster_name: %[1]s, endpoints: [{ lb_endpoints: "+
		"[{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: %[3]s } } } }] }] } }\n", name, options, port)
}

func nextOf[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(testbed.Patience):
		t.Fatal("the proxy sent nothing")
	}
	return value
}

// sendAsIs sends a request whose target Go leaves unescaped, and returns its status. Envoy takes
// bytes beyond ASCII only over HTTP/2.
func (p proxy) sendAsIs(overHTTP2 bool, target string, headers ...string) int {
	p.t.Helper()
	req, err := http.NewRequestWithContext(p.t.Context(), http.MethodGet, p.url, nil)
	testkit.OK(p.t, err)
	req.URL.Opaque = target
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	transport := &http.Transport{Protocols: new(http.Protocols), DisableKeepAlives: true, ResponseHeaderTimeout: testbed.Patience}
	transport.Protocols.SetUnencryptedHTTP2(overHTTP2)
	resp, err := transport.RoundTrip(req)
	testkit.OK(p.t, err)
	testkit.OK(p.t, resp.Body.Close())
	return resp.StatusCode
}

func TestIntegrationAProxyGivesTheRouteAndAClientCannot(t *testing.T) {
	eachReporter(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		standIn := startStandIn(t)
		p := startProxy(t, name, start(t, forEnvoy), service, standIn.takeChecks, patient)
		long := "/" + strings.Repeat("x", 7000)
		for target, want := range map[string]string{
			"/users/1?secret": "/users/1", "/a%0D%0Ab%3F/../c": "/a%0D%0Ab%3F/../c", "?q": "/",
			long: long[:2048], long[:2049]: long[:2048], long[:2047] + "?q": long[:2047],
		} {
			p.do(http.MethodDelete, target, "", "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/health", "Connection", "X-Forwarded-Uri")
			testkit.Equal(t, "the route", nextOf(t, standIn.routes), "DELETE "+want)
		}
		// The stand-in's gRPC refuses what is not UTF-8, as an older daemon does.
		p.sendAsIs(name == envoyFile, "/caf\xe9?\xe9")
		testkit.Equal(t, "in Latin-1", strings.Replace(nextOf(t, standIn.routes), "\xe9", "%E9", 1), "GET /caf%E9")
	})
}

func TestIntegrationNoPathEscapesALimit(t *testing.T) {
	const plainPath = "Envoy with the path as it is"
	// Each is near the most that the proxy takes.
	for name, longest := range map[string]int{"nginx.conf": 8000, "Caddyfile": 500_000, envoyFile: 55_000, plainPath: 55_000} {
		t.Run(name, func(t *testing.T) {
			service, _ := startEcho(t)
			d, edit := start(t, "policies.default.limits = [{ rate = '1/day' }]\n"+forEnvoy), replacing()
			if name == plainPath {
				name, edit = envoyFile, replacing("metadata: { metadata_key: { key: adaptived, path: [{ key: path }] },", `request_headers: { header_name: ":path",`)
			}
			p, long := startProxy(t, name, d, service, edit, patient), strings.Repeat("\xe9", longest)
			testkit.Equal(t, "the first request", p.get("/").Status, http.StatusOK)
			for _, target := range []string{"", "/caf\xe9", "/?q=caf\xe9", "/{env.PATH}$uri", "/" + long, "/?" + long} {
				testkit.Equal(t, fmt.Sprintf("%.20q", target), p.sendAsIs(name == envoyFile, target), http.StatusTooManyRequests)
			}
		})
	}
}

func TestIntegrationEnvoyLimitsAKeyThatIsNotUTF8(t *testing.T) {
	service, _ := startEcho(t)
	d := start(t, hearing+"limits = [{ rate = '1/day' }]\n"+forEnvoy)
	p := startEnvoy(t, d, service, patient, byAPIKey)
	for _, key := range []string{"caf\xe9", "caf\xe8"} {
		for _, want := range []int{http.StatusOK, http.StatusTooManyRequests} {
			testkit.Equal(t, fmt.Sprintf("%q", key), p.sendAsIs(true, "/"+key, "X-API-Key", key, "User-Agent", key), want)
		}
	}
	testkit.Eventually(t, "both answers are logged", func() bool { return d.metric("access_log_lines_total", "reported") == 2 })
}

// viaExtAuthz makes Envoy's file ask /auth, with the filter that the manual gives.
func viaExtAuthz(t *testing.T, d daemon) func(string) string {
	filter := regexp.MustCompile(`(?m)^`).ReplaceAllString(strings.TrimSpace(examples(t, "envoy.md", "yaml")[1]), strings.Repeat(" ", 18))
	filter = replacing("cluster: adaptived_http", "cluster: auth", "timeout: 2s", "timeout: 30s")(filter)
	return func(file string) string {
		file = regexp.MustCompile(`(?s)http_filters:\n.*( {18}- name: envoy.filters.http.router)`).ReplaceAllString(file, "http_filters:\n"+filter+"\n$1")
		return replacing("*adaptived", "{ envoy_grpc: { cluster_name: adaptived } }",
			"  clusters:\n", "  clusters:\n"+envoyCluster("auth", d.URL[strings.LastIndex(d.URL, ":")+1:], ""))(file)
	}
}

func TestIntegrationATagComesBackThroughTheLog(t *testing.T) {
	const wait = 300 * time.Millisecond
	eachProxySetup(t, func(t *testing.T, name string) {
		service, served := startEcho(t)
		d, standIn := start(t, hearing+"limits = [{ rate = '9/s' }]\n"+forEnvoy), startStandIn(t)
		p := startProxy(t, name, d, service, standIn.takeLogs, patient)

		p.get("/users/1")
		answered := nextOf(t, standIn.reports)
		testkit.Equal(t, "an answer has a tag", len(answered.Tags) == 1 && answered.Tags[0] != controller.Tag{}, true)

		conn := p.dial("GET /hang HTTP/1.1\r\nHost: x\r\n\r\n")
		testkit.Eventually(t, "the service has it", func() bool { return served.Load() == 2 })
		time.Sleep(wait)
		testkit.OK(t, conn.Close())
		left := nextOf(t, standIn.reports)
		if len(left.Unanswered) != 1 || len(left.Latencies) != 0 {
			t.Fatalf("a client that left was reported as %+v", left)
		}
		u := left.Unanswered[0]
		testkit.Between(t, "its wait", u.Waited, 0.9*wait.Seconds(), testbed.Patience.Seconds())
		testkit.Equal(t, "it failed", u.Failed, false)
		testkit.Equal(t, "the key in its tag", u.Tag.Key, answered.Tags[0].Key)
	})
}
