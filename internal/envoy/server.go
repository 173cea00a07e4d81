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
	rpc "google.golang.org/genproto/googleapis/rpc/code"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"github.com/adaptived/adaptived/internal/metrics"
)

const (
	maxConns, maxStreams = 16384, 4096 // streams on each connection
	// maxCall holds a request in which every descriptor has all of Envoy's 60 KiB of headers.
	maxCall = maxDescriptors * (64 << 10)
	// workers is the number of goroutines that are reused for calls, so that their stacks need not
	// grow again. A call that finds none free gets a new goroutine.
	workers = 256
	// ageGrace is how long a connection may stay open past its maximum age. Its log streams
	// would never end by themselves.
	ageGrace = 10 * time.Second
	// A shutdown waits for calls in flight for the Redis timeout plus stopGrace.
	stopGrace = time.Second
	// minPingInterval is short enough for the usual settings of Envoy's connection_keepalive.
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
		grpc.MaxRecvMsgSize(maxCall), grpc.MaxConcurrentStreams(maxStreams), grpc.NumStreamWorkers(workers),
		grpc.ForceServerCodecV2(lenientCodec{encoding.GetCodecV2(proto.Name)}),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionAge: cfg.Envoy.MaxConnectionAge, MaxConnectionAgeGrace: ageGrace}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: minPingInterval, PermitWithoutStream: true}),
	}
	if secure := s.engine.TLS(); secure != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(s.askingForCertificates(secure))))
	}
	server := grpc.NewServer(options...)
	server.RegisterService(&rateLimitService, s)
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

// rateLimitService is the generated service description, except that it declares the call as a stream.
// That is the same on the wire, and a unary handler would never see a message that is too large or
// unreadable.
var rateLimitService = grpc.ServiceDesc{
	ServiceName: rls.RateLimitService_ServiceDesc.ServiceName,
	Metadata:    rls.RateLimitService_ServiceDesc.Metadata,
	HandlerType: (*any)(nil),
	Streams: []grpc.StreamDesc{{StreamName: "ShouldRateLimit", Handler: func(server any, stream grpc.ServerStream) error {
		s := server.(*Server)
		return s.countError(s.shouldRateLimit(stream))
	}}},
}

// shouldRateLimit is [Service.Decide] over gRPC.
func (s *Server) shouldRateLimit(stream grpc.ServerStream) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.log.Error("a handler panicked", "cause", cause, "stack", string(debug.Stack()))
			err = status.Error(codes.Internal, "the request hit a bug in adaptived; see its log")
		}
	}()
	ctx, req := stream.Context(), new(rls.RateLimitRequest)
	if err := s.authorize(ctx); err != nil {
		return err
	}
	if err := stream.RecvMsg(req); err != nil {
		return err
	}
	resp, err := s.Decide(ctx, req)
	switch {
	case err != nil:
		return status.Error(codes.InvalidArgument, err.Error())
	case ctx.Err() != nil:
		return status.FromContextError(ctx.Err()).Err()
	}
	return stream.SendMsg(resp)
}

// countError counts a call's error, if it has one, and logs the first with each code. By default
// Envoy lets the request through, so nothing else would show that it was not limited.
func (s *Server) countError(err error) error {
	if err == nil {
		return nil
	}
	failure := status.Convert(err)
	name := strings.ToLower(rpc.Code(failure.Code()).String())
	if first := s.metrics.CountFailure(metrics.GRPC, name); first && failure.Code() != codes.Canceled {
		s.log.Warn("a call from Envoy failed; more like it are only counted", "error", name, "cause", failure.Message())
	}
	return err
}
