// Package httpapi serves adaptived's HTTP API and its status page.
package httpapi

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttpadaptor"

	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/envoy"
	"github.com/adaptived/adaptived/internal/metrics"
)

const (
	maxBody      = 64 << 10
	maxLargeBody = 1 << 20
	maxHeaders   = 16 << 10
	maxConns     = 16384

	readTimeout  = 5 * time.Second
	writeTimeout = 10 * time.Second
	// idleTimeout is longer than that of common clients and proxies, so that they close first and
	// never send on a connection that is closing.
	idleTimeout = 2 * time.Minute
	// shutdownTimeout is how long a shutdown waits for requests in flight.
	shutdownTimeout = 10 * time.Second
)

// A Server answers HTTP for one engine.
type Server struct {
	engine  *engine.Engine
	metrics *metrics.Metrics
	envoy   *envoy.Service
	scrape  fasthttp.RequestHandler
	log     *slog.Logger
	texts   textCache
	warned  warned

	draining atomic.Bool
}

// New returns a server for e.
func New(e *engine.Engine, m *metrics.Metrics, log *slog.Logger) *Server {
	return &Server{engine: e, metrics: m, envoy: envoy.NewService(e, m), scrape: fasthttpadaptor.NewFastHTTPHandler(m.Handler(e)), log: log}
}

// Drain asks clients to go elsewhere: /readyz fails, and each answer closes its connection.
func (s *Server) Drain() { s.draining.Store(true) }

// Serve answers on ln until ctx ends, and then finishes the requests in flight.
func (s *Server) Serve(ctx context.Context, ln net.Listener) error {
	if secure := s.engine.TLS(); secure != nil {
		ln = tls.NewListener(ln, secure)
	}
	server := &fasthttp.Server{
		Handler: s.handle, ErrorHandler: s.unreadable, HeaderReceived: bodyLimit, Logger: libraryLog{s.log},
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		ReadBufferSize: maxHeaders, Concurrency: maxConns,
		NoDefaultServerHeader: true, NoDefaultContentType: true, DisablePreParseMultipartForm: true,
		SecureErrorLogMessage: true, CloseOnShutdown: true,
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(ln) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
	defer cancel()
	if err := server.ShutdownWithContext(ctx); err != nil {
		s.log.Warn("some requests were still in flight at shutdown", "waited", shutdownTimeout)
	}
	_ = ln.Close() // in case Serve had not begun
	if err := <-failed; !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

func (s *Server) handle(c *fasthttp.RequestCtx) {
	defer func() {
		if cause := recover(); cause != nil {
			s.log.Error("a handler panicked", "cause", cause, "stack", string(debug.Stack()))
			c.Response.Reset()
			s.fail(c, &problem{fasthttp.StatusInternalServerError, "internal_error", "the request hit a bug in adaptived; see its log"})
		}
	}()
	if p := s.route(c); p != nil {
		s.fail(c, p)
	}
	if s.draining.Load() {
		c.SetConnectionClose()
	}
}

// fail answers with a problem, and counts it unless it comes up in ordinary use.
func (s *Server) fail(c *fasthttp.RequestCtx, p *problem) {
	if p != errNotFound && p != errLeaseEnded && p.Code != "draining" {
		s.metrics.CountFailure(metrics.HTTP, p.Code)
	}
	sendJSON(c, p.status, p)
}

func bodyLimit(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
	switch string(pathOf(h)) {
	case "/report", "/batch":
		return fasthttp.RequestConfig{MaxRequestBodySize: maxLargeBody}
	case "/json":
		return fasthttp.RequestConfig{MaxRequestBodySize: envoy.MaxMessage}
	}
	return fasthttp.RequestConfig{MaxRequestBodySize: maxBody}
}

// unreadable answers a request that could not be read. The connection then closes.
func (s *Server) unreadable(c *fasthttp.RequestCtx, err error) {
	_, longHeaders := errors.AsType[*fasthttp.ErrSmallBuffer](err)
	netErr, _ := errors.AsType[net.Error](err)
	switch {
	case errors.Is(err, fasthttp.ErrBodyTooLarge):
		discardInput(c.Conn())
		s.fail(c, &problem{fasthttp.StatusRequestEntityTooLarge, "body_too_large", "the body is over the limit of 64 KiB (1 MiB for /batch, /report and /json)"})
	case longHeaders:
		discardInput(c.Conn())
		s.fail(c, &problem{fasthttp.StatusRequestHeaderFieldsTooLarge, "headers_too_large", "the headers are over the limit of 16 KiB"})
	case netErr != nil && netErr.Timeout():
		s.fail(c, &problem{fasthttp.StatusRequestTimeout, "timeout", fmt.Sprintf("the request took more than %v to arrive", readTimeout)})
	default:
		s.fail(c, badRequest("bad_request", "the request is not valid HTTP/1.1"))
	}
}

// discardInput reads what the client is still sending, within bounds: closing
// on unread input would reset the connection, and lose the answer.
func discardInput(conn net.Conn) {
	const chunk, chunks, pause = 64 << 10, 256, 50 * time.Millisecond
	for i, end := 0, time.Now().Add(time.Second); i < chunks && time.Now().Before(end); i++ {
		_ = conn.SetReadDeadline(time.Now().Add(pause)) // a failure shows in the read
		if _, err := io.CopyN(io.Discard, conn, chunk); err != nil {
			return
		}
	}
}

// libraryLog drops fasthttp's lines about single connections, because they can quote a request. It
// logs the other lines, which are about the listener.
type libraryLog struct{ log *slog.Logger }

func (l libraryLog) Printf(format string, args ...any) {
	if !strings.Contains(format, "when serving connection") {
		l.log.Warn("listener", "message", fmt.Sprintf(format, args...))
	}
}
