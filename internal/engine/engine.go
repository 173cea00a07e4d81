// Package engine assembles a running daemon from a configuration: the store, the limiter, and each
// target's sampler and control loop. The caller provides the listeners.
package engine

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// Options are what an Engine needs besides its configuration.
type Options struct {
	Version      string
	Log          *slog.Logger
	Level        *slog.LevelVar      // follows server.log_level
	ObserveRedis func(time.Duration) // called with the duration of each round trip for checks
}

// An Engine is a running daemon.
type Engine struct {
	Limiter *limiter.Limiter
	// AccessLogs is nil unless server.access_logs or envoy.listen is set. The caller gives it
	// a socket to serve.
	AccessLogs *accesslog.Reader

	opts    Options
	initial *config.Config // the config at start, whose restart-only settings stay in force
	started time.Time
	conn    *redisconn.Conn
	store   *fallback.Store
	history history

	releases chan limiter.Ending
	unleased sync.Map // from a policy's name to *atomic.Int64

	live   atomic.Pointer[live]
	reload atomic.Pointer[ReloadStatus]

	tasks   sync.WaitGroup
	stopAll context.CancelFunc
	spawn   func(task func(context.Context)) (stop func())
}

// live holds all that a reload replaces in one step.
type live struct {
	config      *config.Config
	targets     []*Target
	envoy       []*limiter.Policy // as in config.Envoy.Policies
	tickets     tickets
	certificate *tls.Certificate
}

// Start puts cfg in force and starts the background work, which runs until Stop.
// Start succeeds even if Redis is down.
func Start(cfg *config.Config, o Options) (*Engine, error) {
	e := &Engine{opts: o, initial: cfg, started: time.Now(), releases: make(chan limiter.Ending, maxReleases)}
	certificate, err := loadCertificate(cfg)
	if err != nil {
		return nil, err
	}
	if cfg.Redis.URL != "" {
		if e.conn, err = redisconn.Open(cfg.Redis, o.Log); err != nil {
			return nil, err
		}
	}
	e.store = fallback.New(fallback.Options{
		Conn: e.conn, Observe: o.ObserveRedis, ID: rand.Text(), MaxKeys: cfg.Fallback.MaxKeys, Now: time.Now, Log: o.Log,
	})
	e.Limiter = limiter.New(e.store)
	if cfg.Server.AccessLogs || cfg.Envoy.Listen != "" {
		e.AccessLogs = accesslog.NewReader(e, o.Log)
	}
	e.live.Store(&live{})
	e.reload.Store(&ReloadStatus{OK: true, At: e.started, NeedsRestart: []string{}})

	ctx, cancel := context.WithCancel(context.Background())
	e.stopAll = cancel
	e.spawn = func(task func(context.Context)) func() {
		ctx, stop := context.WithCancel(ctx)
		e.tasks.Go(func() { task(ctx) })
		return stop
	}
	e.store.Connect(ctx)
	e.apply(cfg, certificate)
	e.spawn(e.store.Run)
	e.spawn(e.recordHistory)
	e.spawn(e.runReleases)
	return e, nil
}

// Stop ends the background work and waits for it.
func (e *Engine) Stop() {
	e.stopAll()
	e.tasks.Wait()
	if e.conn != nil {
		e.conn.Close()
	}
}

// Config returns the configuration in force.
func (e *Engine) Config() *config.Config { return e.live.Load().config }

// certificate returns the listeners' certificate, or nil without TLS.
func (e *Engine) certificate() *tls.Certificate { return e.live.Load().certificate }

// TLS returns the listeners' settings, which follow a reloaded certificate, or nil without TLS.
func (e *Engine) TLS() *tls.Config {
	if e.certificate() == nil {
		return nil
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return e.certificate(), nil }}
}

// Envoy returns the Envoy settings, and the running policies in the order of their Policies field.
func (e *Engine) Envoy() (*config.Envoy, []*limiter.Policy) {
	current := e.live.Load()
	return &current.config.Envoy, current.envoy
}

// Targets returns the targets in the config's order.
func (e *Engine) Targets() []*Target { return e.live.Load().targets }

// Target returns the named target, or nil.
func (e *Engine) Target(name string) *Target {
	targets := e.Targets()
	if i := slices.IndexFunc(targets, func(t *Target) bool { return t.Name == name }); i >= 0 {
		return targets[i]
	}
	return nil
}

// Health returns the state of the store.
func (e *Engine) Health() fallback.Health { return e.store.Health() }

// apply puts cfg in force. It cannot fail, so a reload takes effect whole or not at all.
func (e *Engine) apply(cfg *config.Config, certificate *tls.Certificate) {
	next := &live{config: cfg, certificate: certificate}
	gates := map[string]*controller.Gate{}
	for _, c := range cfg.Targets {
		t := e.Target(c.Name)
		if t == nil {
			t = e.startTarget(c)
		} else {
			e.updateTarget(t, c)
		}
		next.targets, gates[c.Name] = append(next.targets, t), t.Loop.Gate()
	}
	if e.initial.Server.AccessLogs {
		next.tickets = issueTickets(cfg.Server.APIToken, next.targets)
	}
	e.Limiter.Configure(slices.Concat(cfg.Policies, cfg.Envoy.Policies), &cfg.Routes, gates)
	next.envoy = e.Limiter.Policies()[len(cfg.Policies):]
	e.store.SetSplit(cfg.Fallback.Split)
	e.opts.Level.Set(cfg.Server.LogLevel)
	for _, warning := range cfg.Warnings {
		e.opts.Log.Warn(warning)
	}
	for _, t := range e.live.Swap(next).targets {
		if gates[t.Name] == nil {
			t.stopLoop()
			t.stopSampler()
		}
	}
}

func loadCertificate(cfg *config.Config) (*tls.Certificate, error) {
	if cfg.Server.TLSCert == "" {
		return nil, nil
	}
	certificate, err := tls.LoadX509KeyPair(cfg.Server.TLSCert, cfg.Server.TLSKey)
	if err != nil {
		return nil, fmt.Errorf("server.tls_cert and server.tls_key: %w", config.Advise(err))
	}
	return &certificate, nil
}
