package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	common "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

type emptyService struct{}

func (emptyService) ShouldRateLimit(context.Context, *rls.RateLimitRequest) (*rls.RateLimitResponse, error) {
	return &rls.RateLimitResponse{OverallCode: rls.RateLimitResponse_OK}, nil
}

// overGRPC calls as Envoy does: many calls on a few connections, each with a deadline. The
// empty handler is in this process, which is otherwise idle.
func (r *rig) overGRPC(ctx context.Context) error {
	message, err := proto.Marshal(&rls.RateLimitRequest{Domain: "bench", Descriptors: []*common.RateLimitDescriptor{
		{Entries: []*common.RateLimitDescriptor_Entry{{Key: "policy", Value: "hot"}, {Key: "key", Value: "user:1"}}},
	}})
	if err == nil {
		err = os.WriteFile(filepath.Join(r.dir, "call"), append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...), 0o600)
	}
	if err != nil {
		return err
	}
	ln, err := testbed.Listen(ctx)
	if err != nil {
		return err
	}
	empty := grpc.NewServer(grpc.NumStreamWorkers(connections))
	rls.RegisterRateLimitServiceServer(empty, emptyService{})
	go empty.Serve(ln) //nolint:errcheck // h2load would fail
	defer empty.Stop()

	addr := net.JoinHostPort("127.0.0.1", strconv.Itoa(testbed.FreePort(ctx)))
	return r.withSettings(ctx, fmt.Sprintf("url = %q\n[envoy]\nlisten = %q", r.redis.URL(), addr), func(d *testbed.Daemon) error {
		calls := 0
		m, err := r.alternate(
			func() (result, error) {
				res, err := r.h2load(ctx, addr)
				calls += res.requests
				return res, err
			},
			func() (result, error) { return r.h2load(ctx, ln.Addr().String()) })
		if err != nil {
			return err
		}
		if allowed := d.Metric(ctx, "adaptived_checks_total", `reason="ok"`, `source="redis"`); !(allowed >= float64(calls)) {
			return fmt.Errorf("only %.0f of %d calls were allowed by Redis", allowed, calls)
		}
		m.show("gRPC, one hot key: rate / empty handler", rate, perSecond, target{})
		return nil
	})
}

var h2loadResult = regexp.MustCompile(`(?s)finished in \S+, ([\d.]+) req/s.* (\d+) succeeded, 0 failed, 0 errored`)

func (r *rig) h2load(ctx context.Context, addr string) (res result, err error) {
	args := fmt.Sprintf("-c4 -m%d -D%.0f -d call -H content-type:application/grpc -H te:trailers -H grpc-timeout:140m http://%s%s",
		connections/4, r.length.Seconds(), addr, rls.RateLimitService_ShouldRateLimit_FullMethodName)
	cmd := exec.CommandContext(ctx, "h2load", strings.Fields(args)...)
	cmd.Dir = r.dir
	out, err := cmd.CombinedOutput()
	m := h2loadResult.FindStringSubmatch(string(out))
	if err != nil || m == nil {
		return res, fmt.Errorf("h2load met errors: %v\n%s", err, out) //nolint:errorlint // it may be nil
	}
	res.rate, _ = strconv.ParseFloat(m[1], 64)
	res.requests, _ = strconv.Atoi(m[2])
	return res, nil
}
