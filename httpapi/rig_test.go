package httpapi

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/metrics"
)

// newServer starts an engine that follows the returned config file.
func newServer(t *testing.T, settings string) (s *Server, file string) {
	t.Helper()
	src := engine.Source{Path: filepath.Join(t.TempDir(), "config.toml"), Content: []byte(settings)}
	testkit.OK(t, os.WriteFile(src.Path, src.Content, 0o600))
	cfg, err := config.Parse(src.Path, src.Content, src.Overrides)
	testkit.OK(t, err)
	m := metrics.New()
	e, err := engine.Start(cfg, engine.Options{Log: testkit.Quiet, Level: new(slog.LevelVar), ObserveRedis: m.ObserveRedis})
	testkit.OK(t, err)
	var watching sync.WaitGroup
	watching.Go(func() { e.Watch(t.Context(), src, nil) })
	t.Cleanup(func() { watching.Wait(); e.Stop() })
	return New(e, m, testkit.Quiet), src.Path
}

// A rig is a server on a port.
type rig struct {
	*Server
	t          *testing.T
	file, addr string
	shutDown   func() // returns when Serve has
}

func startRig(t *testing.T, settings string) *rig {
	t.Helper()
	ln, err := testbed.Listen(t.Context())
	testkit.OK(t, err)
	r := &rig{t: t, addr: ln.Addr().String()}
	r.Server, r.file = newServer(t, settings)
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := r.Serve(ctx, ln); err != nil {
			t.Error(err)
		}
	})
	r.shutDown = func() { cancel(); serving.Wait() }
	t.Cleanup(r.shutDown)
	return r
}

func (r *rig) dial() *caller {
	r.t.Helper()
	c, err := new(net.Dialer).DialContext(r.t.Context(), "tcp", r.addr)
	testkit.OK(r.t, err)
	testkit.OK(r.t, c.SetDeadline(time.Now().Add(time.Minute)))
	return newCaller(r.t, c)
}

// A caller is the client's end of a connection.
type caller struct {
	t      *testing.T
	conn   net.Conn
	reader *bufio.Reader
}

func newCaller(t *testing.T, conn net.Conn) *caller {
	t.Helper()
	c := &caller{t: t, conn: conn, reader: bufio.NewReader(conn)}
	t.Cleanup(func() { _ = conn.Close() })
	return c
}

type reply struct {
	status int
	closes bool
	header http.Header
	body   string
}

func (c *caller) send(input string) {
	c.t.Helper()
	_, err := io.WriteString(c.conn, input)
	testkit.OK(c.t, err)
}

func (c *caller) receive() reply {
	c.t.Helper()
	r, err := http.ReadResponse(c.reader, nil)
	testkit.OK(c.t, err)
	defer r.Body.Close()
	body, err := io.ReadAll(r.Body)
	testkit.OK(c.t, err)
	return reply{r.StatusCode, r.Close, r.Header, string(body)}
}

func (c *caller) ask(input string) reply {
	c.t.Helper()
	c.send(input)
	return c.receive()
}

func (c *caller) awaitClose() {
	c.t.Helper()
	_, err := c.reader.ReadByte()
	testkit.Equal(c.t, "the next read", err, io.EOF)
}
