package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/httpapi"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/envoy"
	"github.com/adaptived/adaptived/internal/metrics"
	"github.com/adaptived/adaptived/internal/redisconn"
)

func serve(cmd *cobra.Command, _ []string) error {
	hangups := make(chan os.Signal, 1)
	// This comes first, because by default SIGHUP ends the process.
	signal.Notify(hangups, syscall.SIGHUP)
	cfg, src, err := load(cmd)
	if err != nil {
		return err
	}
	// The stop signal does not cancel ctx, because the daemon keeps serving while it drains.
	ctx, cancel := context.WithCancel(context.WithoutCancel(cmd.Context()))
	defer cancel()
	ln, datagrams, err := listen(ctx, cfg.Server)
	if err != nil {
		return err
	}

	var envoyListener net.Listener
	if cfg.Envoy.Listen != "" {
		if envoyListener, err = new(net.ListenConfig).Listen(ctx, "tcp", cfg.Envoy.Listen); err != nil {
			return fmt.Errorf("envoy.listen: %w", err)
		}
	}

	log, level := newLogger(cfg.Server)
	redisconn.RouteLibraryLog(log)
	m := metrics.New()
	e, err := engine.Start(cfg, engine.Options{Version: version, Log: log, Level: level, ObserveRedis: m.ObserveRedis})
	if err != nil {
		return err
	}
	if envoyListener != nil {
		log.Info("serving Envoy", "grpc", envoyListener.Addr().String(), "rules", len(cfg.Envoy.Rules.Rules))
		if cfg.Envoy.Clients.CAs == nil {
			warnIfExposed(log, cfg, envoyListener.Addr().(*net.TCPAddr))
		}
	}
	announce(log, cfg, src, ln.Addr().(*net.TCPAddr))

	var background sync.WaitGroup
	background.Go(func() { e.Watch(ctx, src, hangups) })
	background.Go(func() { paceGC(ctx) })
	if datagrams != nil {
		background.Go(func() { e.AccessLogs.Serve(datagrams) })
	}
	web, grpc := httpapi.New(e, m, log), envoy.NewServer(envoy.NewService(e, m), log)
	var grpcErr error
	if envoyListener != nil {
		background.Go(func() { grpcErr = grpc.Serve(ctx, envoyListener); cancel() })
	}
	background.Go(func() { drain(ctx, cmd.Context(), func() { web.Drain(); grpc.Drain() }, e, log); cancel() })
	err = web.Serve(ctx, ln)
	cancel()
	if datagrams != nil {
		_ = datagrams.Close() // nothing was written
	}
	background.Wait()
	e.Stop()
	log.Info("stopped")
	return errors.Join(err, grpcErr)
}

// drain waits for the stop signal. It then marks the daemon unready, and waits for server.drain so that a
// load balancer can notice. A second signal ends the wait.
func drain(running, signalled context.Context, becomeUnready func(), e *engine.Engine, log *slog.Logger) {
	select {
	case <-running.Done():
		return
	case <-signalled.Done():
	}
	length := e.Config().Server.Drain
	if length == 0 {
		return
	}
	again, stop := signal.NotifyContext(running, os.Interrupt, syscall.SIGTERM)
	defer stop()
	becomeUnready()
	log.Info("draining: /readyz is 503, and checks are still answered", "for", length)
	select {
	case <-again.Done():
	case <-time.After(length):
	}
}

// listen opens the server's TCP port. With server.access_logs, it also opens the UDP port of the same
// number.
func listen(ctx context.Context, s config.Server) (net.Listener, *net.UDPConn, error) {
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", s.Listen)
	if err != nil {
		return nil, nil, fmt.Errorf("%w; choose another address with --listen", err)
	}
	if !s.AccessLogs {
		return ln, nil, nil
	}
	datagrams, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(ln.Addr().(*net.TCPAddr).AddrPort()))
	if err != nil {
		_ = ln.Close() // never used
		return nil, nil, fmt.Errorf("server.access_logs: %w; choose another address with --listen", err)
	}
	return ln, datagrams, nil
}

func newLogger(s config.Server) (*slog.Logger, *slog.LevelVar) {
	level := new(slog.LevelVar)
	level.Set(s.LogLevel)
	options := &slog.HandlerOptions{Level: level}
	if s.LogJSON {
		return slog.New(slog.NewJSONHandler(os.Stderr, options)), level
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options)), level
}

func announce(log *slog.Logger, cfg *config.Config, src engine.Source, addr *net.TCPAddr) {
	store := "memory"
	if cfg.Redis.URL != "" {
		store = cfg.Redis.Address()
	}
	log.Info("listening", "address", addr.String(), "tls", cfg.Server.TLSCert != "", "store", store,
		"config", cmp.Or(src.Path, "built-in defaults"), "version", version)
	for _, warning := range unknownVariables(os.Environ()) {
		log.Warn(warning)
	}
	warnIfExposed(log, cfg, addr)
}

func warnIfExposed(log *slog.Logger, cfg *config.Config, addr *net.TCPAddr) {
	if !addr.IP.IsLoopback() && cfg.Server.APIToken == "" {
		log.Warn("listening beyond loopback without server.api_token: anyone who can connect can spend quotas and report signals", "address", addr.String())
	}
}
