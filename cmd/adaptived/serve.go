package main

import (
	"cmp"
	"context"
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
	"github.com/adaptived/adaptived/internal/metrics"
	"github.com/adaptived/adaptived/internal/redisconn"
)

func serve(cmd *cobra.Command, _ []string) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP) // first, as by default it would end the process
	cfg, src, err := load(cmd)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(cmd.Context())) // it outlasts the signal by the drain
	defer cancel()
	ln, datagrams, err := listen(ctx, cfg.Server)
	if err != nil {
		return err
	}

	log, level := newLogger(cfg.Server)
	redisconn.RouteLibraryLog(log)
	m := metrics.New()
	e, err := engine.Start(cfg, engine.Options{Version: version, Log: log, Level: level, ObserveRedis: m.ObserveRedis})
	if err != nil {
		return err
	}
	announce(log, cfg, src, ln.Addr().(*net.TCPAddr))

	var watching sync.WaitGroup
	watching.Go(func() { e.Watch(ctx, src, hangups) })
	if datagrams != nil {
		watching.Go(func() { e.AccessLogs.Serve(datagrams) })
	}
	server := httpapi.New(e, m, log)
	watching.Go(func() { drain(ctx, cmd.Context(), server, e, log); cancel() })
	err = server.Serve(ctx, ln)
	if cancel(); datagrams != nil {
		_ = datagrams.Close() // nothing was written
	}
	watching.Wait()
	e.Stop()
	log.Info("stopped")
	return err
}

// drain waits for the signal to stop, and then for as long as a load balancer needs
// to notice. A second signal cuts that short.
func drain(running, signalled context.Context, server *httpapi.Server, e *engine.Engine, log *slog.Logger) {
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
	server.Drain()
	log.Info("draining: /readyz is 503, and checks are still answered", "for", length)
	select {
	case <-again.Done():
	case <-time.After(length):
	}
}

// listen opens the server's port, and for access logs the UDP port of the same number.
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
	if !addr.IP.IsLoopback() && cfg.Server.APIToken == "" {
		log.Warn("listening beyond loopback without server.api_token: anyone who can connect can spend quotas and report signals")
	}
}
