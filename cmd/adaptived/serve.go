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
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", cfg.Server.Listen)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --listen", err)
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
	err = httpapi.New(e, m, log).Serve(ctx, ln)
	cancel()
	watching.Wait()
	e.Stop()
	log.Info("stopped")
	return err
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
