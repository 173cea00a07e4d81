package client_test

import (
	"bufio"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// clientDelay is how long a slow client keeps the service waiting.
const clientDelay = 2 * time.Second

func dial(t *testing.T, url, text string) net.Conn {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(url, "http://"))
	testkit.OK(t, err)
	t.Cleanup(func() { conn.Close() })
	fmt.Fprint(conn, text)
	return conn
}

// ownDaemon starts a daemon for one test, so that the only report it has is that test's.
func ownDaemon(t *testing.T) (*engine.Engine, *client.Client) {
	t.Helper()
	e, url, served, err := startDaemon(t.Context())
	testkit.OK(t, err)
	t.Cleanup(e.Stop)
	t.Cleanup(func() { testkit.OK(t, <-served) })
	return e, client.New(url, client.Options{Token: "secret", Timeout: testbed.Patience})
}

// signals waits for a daemon's only report, and returns its latency and errors.
func signals(t *testing.T, e *engine.Engine) (latency, errors float64) {
	t.Helper()
	testkit.Eventually(t, "the daemon has the report", func() bool {
		s := e.Target("api").Loop.View().Signals
		latency, errors = s[0].Value, s[1].Value
		return s[0].Seen && s[1].Seen
	})
	return latency, errors
}

func reverseProxy(t *testing.T, to http.HandlerFunc) http.HandlerFunc {
	backend := httptest.NewServer(to)
	t.Cleanup(backend.Close)
	target, err := url.Parse(backend.URL)
	testkit.OK(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	return proxy.ServeHTTP
}

func TestWaitingForAClientIsNeitherLatencyNorAnError(t *testing.T) {
	read := func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }
	upload := func(t *testing.T, url string) {
		conn := dial(t, url, "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\na")
		time.Sleep(clientDelay)
		fmt.Fprint(conn, "b")
	}
	large := make([]byte, 64<<20) // made here, as in the handler it would count as latency
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		client  func(t *testing.T, url string)
	}{
		"upload":         {read, upload},
		"proxied-upload": {reverseProxy(t, read), upload},
		"download": {func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(large) }, func(t *testing.T, url string) {
			conn := dial(t, url, "GET / HTTP/1.0\r\n\r\n")
			time.Sleep(clientDelay)
			_, _ = io.Copy(io.Discard, conn)
		}},
		"garbled": {reverseProxy(t, read), func(t *testing.T, url string) {
			status, _ := bufio.NewReader(dial(t, url, "POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n")).ReadString('\n')
			testkit.Equal(t, "the proxy's answer", status, "HTTP/1.1 502 Bad Gateway\r\n")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e, limiter := ownDaemon(t)
			c.client(t, serve(t, limiter, client.MiddlewareOptions{Policy: "default", Key: fixedKey("k")}, c.handler))
			latency, errors := signals(t, e)
			testkit.Between(t, "latency", latency, 0, 0.75*clientDelay.Seconds())
			testkit.Equal(t, "errors", errors, 0)
		})
	}
}
