package envoy

import (
	"context"
	"log/slog"
	"net"
	"runtime/debug"
	"strings"
	"time"

	als "github.com/envoyproxy/go-control-plane/envoy/service/accesslog/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"golang.org/x/net/netutil"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"github.com/adaptived/adaptived/internal/config"
)

const (
	maxConns, maxStreams = 16384, 4096 // streams on each connection
	// workers keep their grown stacks from call to call. A call that finds none free gets a new goroutine.
	workers = 256
	// ageGrace is how long a connection may stay open past its maximum age. Its log streams
	// would never end by themselves.
	ageGrace = 10 * time.Second
	// stopGrace, beyond the wait for Redis, is how long a shutdown waits for calls in flight.
	stopGrace = time.Second
	// minPingInterval lets Envoy's connection_keepalive be as eager as it usually is.
	minPingInterval = time.Second
)

// A Server answers gRPC for one engine.
type Server struct {
	*Service
	log    *slog.Logger
	health *health.Server
}

// NewServer returns a server that reports itself healthy as both "" and "ratelimit", the
// service names that users of envoyproxy/ratelimit probe.
func NewServer(s *Service, log *slog.Logger) *Server {
	server := &Server{Service: s, log: log, health: health.NewServer()}
	server.health.SetServingStatus("ratelimit", grpc_health_v1.HealthCheckResponse_SERVING)
	return server
}

// Drain fails the health checks. Calls are still answered.
func (s *Server) Drain() { s.health.Shutdown() }

// Serve answers on ln until ctx ends, and then finishes the calls in flight.
func (s *Server) Serve(ctx context.Context, ln net.Listener) error {
	cfg := s.engine.Config()
	options := []grpc.ServerOption{
		grpc.MaxRecvMsgSize(MaxMessage), grpc.MaxConcurrentStreams(maxStreams), grpc.NumStreamWorkers(workers),
		grpc.ForceServerCodecV2(lenientCodec{encoding.GetCodecV2(proto.Name)}),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionAge: cfg.Envoy.MaxConnectionAge, MaxConnectionAgeGrace: ageGrace}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: minPingInterval, PermitWithoutStream: true}),
	}
	if secure := s.engine.TLS(); secure != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(secure)))
	}
	server := grpc.NewServer(options...)
	rls.RegisterRateLimitServiceServer(server, s)
	als.RegisterAccessLogServiceServer(server, s)
	grpc_health_v1.RegisterHealthServer(server, s.health)
	reflection.Register(server)

	failed := make(chan error, 1)
	go func() { failed <- server.Serve(netutil.LimitListener(ln, maxConns)) }()
	select {
	case err := <-failed:
		server.Stop()
		return err
	case <-ctx.Done():
	}
	s.Drain()
	defer time.AfterFunc(cfg.Redis.Timeout+stopGrace, server.Stop).Stop() // GracefulStop alone would wait forever for log streams
	server.GracefulStop()
	return nil
}

// ShouldRateLimit is [Service.Decide] over gRPC.
func (s *Server) ShouldRateLimit(ctx context.Context, req *rls.RateLimitRequest) (resp *rls.RateLimitResponse, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.log.Error("a handler panicked", "cause", cause, "stack", string(debug.Stack()))
			err = status.Error(codes.Internal, "the request met a bug, which is in the log")
		}
	}()
	if err := s.authorize(ctx); err != nil {
		return nil, err
	}
	if resp, err = s.Decide(ctx, req); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return resp, nil
}

func (s *Server) authorize(ctx context.Context) error {
	want := s.engine.Config().Server.APIToken
	header := func(name string) []byte {
		return []byte(strings.Join(metadata.ValueFromIncomingContext(ctx, name), ","))
	}
	if want == "" || config.PresentsToken(header(config.TokenHeader), header("authorization"), want) {
		return nil
	}
	return status.Error(codes.Unauthenticated, "send the api_token as a bearer token or in x-adaptived-token")
}
