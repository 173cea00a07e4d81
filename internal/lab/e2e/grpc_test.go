package e2e

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	common "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	als "github.com/envoyproxy/go-control-plane/envoy/service/accesslog/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const forEnvoy = "[envoy]\nlisten = '127.0.0.1:0'\n"

func (d daemon) grpcAddress() string {
	return regexp.MustCompile(`grpc=(\S+)`).FindStringSubmatch(d.Output())[1]
}

func (d daemon) dialGRPC(security credentials.TransportCredentials) *grpc.ClientConn {
	d.t.Helper()
	conn, err := grpc.NewClient(d.grpcAddress(), grpc.WithTransportCredentials(security))
	testkit.OK(d.t, err)
	d.t.Cleanup(func() { testkit.OK(d.t, conn.Close()) })
	return conn
}

// ask makes a call with one descriptor, of keys and values in turn.
func ask(ctx context.Context, conn *grpc.ClientConn, entries ...string) (*rls.RateLimitResponse, error) {
	d := new(common.RateLimitDescriptor)
	for i := 0; i < len(entries); i += 2 {
		d.Entries = append(d.Entries, &common.RateLimitDescriptor_Entry{Key: entries[i], Value: entries[i+1]})
	}
	return rls.NewRateLimitServiceClient(conn).ShouldRateLimit(ctx, &rls.RateLimitRequest{Domain: "shop", Descriptors: []*common.RateLimitDescriptor{d}})
}

func TestTheGRPCListenerHasTheServersTLSTokenAndDrain(t *testing.T) {
	t.Parallel()
	cert := testkit.SelfSigned(t, "127.0.0.1")
	d := start(t, fmt.Sprintf("server = { tls_cert = %q, tls_key = %q, api_token = 'secret', drain = '10m' }\n", cert.File, cert.KeyFile)+forEnvoy)
	secure, err := credentials.NewClientTLSFromFile(cert.File, "")
	testkit.OK(t, err)
	conn, ctx := d.dialGRPC(secure), metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer secret")
	code := func(ctx context.Context, conn *grpc.ClientConn, policy, key string) codes.Code {
		_, err := ask(ctx, conn, "policy", policy, "key", key)
		return status.Code(err)
	}
	testkit.Equal(t, "without TLS", code(ctx, d.dialGRPC(insecure.NewCredentials()), "default", "k"), codes.Unavailable)
	testkit.Equal(t, "without the token", code(t.Context(), conn, "default", "k"), codes.Unauthenticated)
	testkit.Equal(t, "an unknown policy", code(ctx, conn, "none", "k"), codes.InvalidArgument)
	testkit.Equal(t, "Envoy's longest header", code(ctx, conn, "default", strings.Repeat("k", 60<<10)), codes.OK)
	testkit.Equal(t, "a huge message", code(ctx, conn, "default", strings.Repeat("k", 5<<20)), codes.ResourceExhausted)
	logs, err := als.NewAccessLogServiceClient(conn).StreamAccessLogs(t.Context())
	testkit.OK(t, err)
	_, err = logs.CloseAndRecv()
	testkit.Equal(t, "logs without the token", status.Code(err), codes.Unauthenticated)

	mirror, err := grpc_reflection_v1.NewServerReflectionClient(conn).ServerReflectionInfo(ctx) // left open, as a log stream is
	testkit.OK(t, err)
	testkit.OK(t, mirror.Send(&grpc_reflection_v1.ServerReflectionRequest{MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_ListServices{}}))
	services, err := mirror.Recv()
	testkit.OK(t, err)
	contains(t, "the services", services.String(), "envoy.service.ratelimit.v3.RateLimitService")

	health := func() (all string) {
		for _, name := range []string{"", "ratelimit"} {
			resp, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: name})
			testkit.OK(t, err)
			all += resp.GetStatus().String() + " "
		}
		return all
	}
	testkit.Equal(t, "health", health(), "SERVING SERVING ")
	d.Signal(syscall.SIGTERM)
	d.awaitLog("draining")
	testkit.Equal(t, "health in the drain", health(), "NOT_SERVING NOT_SERVING ")
	testkit.Equal(t, "a call in the drain", code(ctx, conn, "default", "k"), codes.OK)
	d.Signal(syscall.SIGTERM)
	testkit.OK(t, d.Wait())
}

func TestAFailedGRPCCallIsCountedAndLoggedOnce(t *testing.T) {
	t.Parallel()
	d := start(t, "server.api_token = 'secret'\n"+forEnvoy)
	conn, ctx := d.dialGRPC(insecure.NewCredentials()), metadata.AppendToOutgoingContext(t.Context(), "x-adaptived-token", "secret")
	for name, call := range map[string]func() (any, error){
		"unauthenticated":    func() (any, error) { return ask(t.Context(), conn, "policy", "default") },
		"invalid_argument":   func() (any, error) { return ask(ctx, conn, "policy", "none", "key", "hunter2") },
		"resource_exhausted": func() (any, error) { return ask(ctx, conn, "policy", "default", "key", strings.Repeat("k", 5<<20)) },
		"internal": func() (any, error) { // a descriptor that is cut short
			garbled := new(rls.RateLimitRequest)
			garbled.ProtoReflect().SetUnknown([]byte("\x12\x02\x0a\x09"))
			return rls.NewRateLimitServiceClient(conn).ShouldRateLimit(ctx, garbled)
		},
	} {
		for range 2 {
			_, err := call()
			testkit.Equal(t, name+" fails", err != nil, true)
		}
		testkit.Eventually(t, name+" is counted", func() bool { return d.metric("failed_calls_total", `"grpc"`, `"`+name+`"`) == 2 })
		d.awaitLogTimes("error="+name, 1)
	}
	lacks(t, "the log", d.Output(), "hunter2")

	// A client's longest header, in as many descriptors as a call may have, is no failure.
	full := &common.RateLimitDescriptor{Entries: []*common.RateLimitDescriptor_Entry{{Key: "path", Value: strings.Repeat("k", 60<<10)}}}
	_, err := rls.NewRateLimitServiceClient(conn).ShouldRateLimit(ctx, &rls.RateLimitRequest{Domain: "shop", Descriptors: slices.Repeat([]*common.RateLimitDescriptor{full}, 64)})
	testkit.OK(t, err)
}

func TestTheGRPCListenerTakesAClientCertificateInPlaceOfTheToken(t *testing.T) {
	t.Parallel()
	server, envoy, other := testkit.SelfSigned(t, "127.0.0.1"), testkit.SelfSigned(t, "envoy"), testkit.SelfSigned(t, "other")
	stranger, roots := testkit.SelfSigned(t, "envoy"), x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(readFile(t, server.File)))
	for _, token := range []string{"secret", ""} {
		cas := configFile(t, readFile(t, envoy.File)+readFile(t, other.File))
		d := start(t, fmt.Sprintf("server = { tls_cert = %q, tls_key = %q, api_token = %q }\n%sclient_ca_file = %q\nclient_names = ['envoy']",
			server.File, server.KeyFile, token, forEnvoy, cas))
		showing := func(certs ...testkit.Certificate) *grpc.ClientConn {
			config := &tls.Config{RootCAs: roots}
			for _, c := range certs {
				pair, err := tls.LoadX509KeyPair(c.File, c.KeyFile)
				testkit.OK(t, err)
				config.Certificates = append(config.Certificates, pair)
			}
			return d.dialGRPC(credentials.NewTLS(config))
		}
		code := func(conn *grpc.ClientConn, headers ...string) codes.Code {
			_, err := ask(metadata.AppendToOutgoingContext(t.Context(), headers...), conn, "policy", "default")
			return status.Code(err)
		}
		open := showing(envoy)
		testkit.Equal(t, "with the certificate", code(open), codes.OK)
		testkit.Equal(t, "with another name", code(showing(other)), codes.Unauthenticated)
		testkit.Equal(t, "from another CA", code(showing(stranger)), codes.Unavailable)
		testkit.Equal(t, "with none", code(showing()), codes.Unauthenticated)
		testkit.Equal(t, "the token alone will do", code(showing(), "x-adaptived-token", token) == codes.OK, token != "")

		writeFile(t, cas, readFile(t, stranger.File))
		d.awaitLog("config reloaded")
		testkit.Equal(t, "from the new CA", code(showing(stranger)), codes.OK)
		testkit.Equal(t, "on an open connection, from the old CA", code(open), codes.Unauthenticated)
	}
}

func TestAGRPCConnectionIsEndedAtItsAge(t *testing.T) {
	t.Parallel()
	conn := start(t, forEnvoy+"max_connection_age = '1s'").dialGRPC(insecure.NewCredentials())
	_, err := ask(t.Context(), conn, "policy", "default")
	testkit.OK(t, err)
	testkit.Eventually(t, "the connection is sent away", func() bool { return conn.GetState() == connectivity.Idle })
}

func TestAShortDeadlineIsMetFromMemoryAndIsNoRedisOutage(t *testing.T) {
	t.Parallel()
	const limit = 1000
	server := testkit.Redis(t)
	d := start(t, fmt.Sprintf("policies.p.limits = [{ rate = '%d/366d' }]\n", limit)+redisAt(server.URL())+forEnvoy)
	conn := d.dialGRPC(insecure.NewCredentials())
	inTime := func(key string) bool {
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		defer cancel()
		_, err := ask(ctx, conn, "policy", "p", "key", key)
		return err == nil
	}
	// A busy machine can miss any deadline, or stall past Redis's timeout. Such a round proves
	// nothing, so the test tries again with a new key.
	const calls = 5 // enough to open a breaker, if they counted as failures
	var round int
	testkit.Eventually(t, "a round of calls is answered in time", func() bool {
		round++
		d.awaitSource("redis")
		before, began, answered := d.metric("checks_total", "fallback"), time.Now(), 0
		server.Signal(syscall.SIGSTOP)
		for answered < calls && inTime(fmt.Sprint(round)) {
			answered++
		}
		source := d.status().Store.Source
		server.Signal(syscall.SIGCONT)
		d.peek("p", "k")
		if answered < calls || time.Since(began) > 4*time.Second {
			return false
		}
		testkit.Equal(t, "the store", source, "redis")
		testkit.Equal(t, "all were answered from memory", d.metric("checks_total", "fallback")-before >= calls, true)
		return true
	})
	testkit.Eventually(t, "each is charged once", func() bool { return d.peek("p", fmt.Sprint(round)).Remaining == limit-calls })

	server.Signal(syscall.SIGSTOP)
	testkit.Eventually(t, "a real outage is noticed", func() bool { inTime("k"); return d.status().Store.Source == "fallback" })
}

func TestRulesReloadFromAConfigMapsFolder(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	publish := func(limit string) {
		project(t, dir, map[string]string{"shop.yaml": "domain: shop\ndescriptors:\n  - key: user\n    value: hunter*\n    rate_limit: " + limit})
	}
	publish("{ unit: year, requests_per_unit: 1 }")
	d := start(t, forEnvoy+fmt.Sprintf("rules = %q", dir))
	const body = `{"domain":"shop","descriptors":[{"entries":[{"key":"user","value":"hunter2"}]}]}`
	contains(t, "the answer", strings.ReplaceAll(d.post("/json", body).Body, " ", ""), `{"overallCode":"OK","statuses":[{"code":"OK","currentLimit":{"requestsPerUnit":1,"unit":"YEAR"}`)
	denied := d.post("/json", body)
	testkit.Equal(t, "a denial", fmt.Sprint(denied.Status, denied.Header.Get("Retry-After") != ""), "429 true")
	testkit.Equal(t, "an unknown field", d.post("/json", `{"domian":"shop"}`).Error, "invalid_json")
	testkit.Equal(t, "/healthcheck", d.do(http.MethodGet, "/healthcheck", "").Body, "OK")

	publish("{ unit: years }")
	testkit.Eventually(t, "the fault shows", func() bool { return strings.Contains(d.status().Config.Error, "shop.yaml:5") })
	testkit.Equal(t, "the old rule stays", d.post("/json", body).Status, http.StatusTooManyRequests)
	publish("{ unit: year, requests_per_unit: 2 }")
	testkit.Eventually(t, "the new rule applies", func() bool { return d.post("/json", body).Status == http.StatusOK })
	testkit.Equal(t, "with the old count", d.post("/json", body).Status, http.StatusTooManyRequests)
	testkit.Equal(t, "counted", d.metric("checks_total", `policy="envoy:shop/user"`, `"ok"`), 2)
	lacks(t, "the log, /metrics and /status", d.Output()+d.do(http.MethodGet, "/metrics", "").Body+d.do(http.MethodGet, "/status", "").Body, "hunter")
}
