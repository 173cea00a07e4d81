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
	ctx, cancel := context.WithCancel(cmd.Context())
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
	if src.Path != "" {
		watching.Go(func() { e.Watch(ctx, src, hangups) })
	}
	if datagrams != nil {
		watching.Go(func() { e.AccessLogs.Serve(datagrams) })
	}
	err = httpapi.New(e, m, log).Serve(ctx, ln)
	if cancel(); datagrams != nil {
		_ = datagrams.Close() // nothing was written
	}
	watching.Wait()
	e.Stop()
	log.Info("stopped")
	return err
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
	if !addr.IP.IsLoopback() && cfg.Server.APIToken == "" {
		log.Warn("listening beyond loopback without server.api_token: anyone who can connect can spend quotas and report signals")
	}
}
