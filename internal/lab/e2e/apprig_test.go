//go:build integration

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/apps"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

const (
	appToken = "secret"
	appWork  = 38 * time.Millisecond
)

// python finds a program in the environment that make clients has installed the wheel in.
func python(t *testing.T, name string) string {
	path, err := filepath.Abs(root + "bin/python/bin/" + name)
	testkit.OK(t, err)
	return path
}

func gunicorn(flags ...string) func(*testing.T, string) []string {
	return func(t *testing.T, port string) []string {
		return append([]string{python(t, "gunicorn"), "--chdir=../apps", "--preload", "--bind=127.0.0.1:" + port, "flask_app:app"}, flags...)
	}
}

func node(file string) func(*testing.T, string) []string {
	return func(*testing.T, string) []string { return []string{"node", "../apps/" + file} }
}

func uvicorn(t *testing.T, port string) []string {
	return []string{python(t, "uvicorn"), "--app-dir=../apps", "--no-access-log", "--port=" + port, "fastapi_app:app"}
}

var frameworks = map[string]struct {
	command func(t *testing.T, port string) []string // Go's has none, and runs in this process
	workers int                                      // for /work
	goodput float64                                  // the least under overload
}{
	"Go":               {nil, 2, 0.85},
	"Flask on threads": {gunicorn("--threads=200"), 2, 0.85},
	"FastAPI":          {uvicorn, 1, 0.85},
	"node:http":        {node("http.js"), 1, 0.85},
	"Express":          {node("express.js"), 1, 0.85},
	"Fastify":          {node("fastify.js"), 1, 0.85},
	// Here the queue is before the check, and each refusal takes a worker. The manual sends these to a proxy.
	"Flask on sync workers": {gunicorn("--workers=2"), 2, 0.7},
}

// startApp starts an application whose calls to the daemon have this timeout, or with 0 the default.
func startApp(t *testing.T, name, daemonURL string, timeout time.Duration) front {
	t.Helper()
	f := front{t: t, web: &http.Client{Timeout: testbed.Patience, Transport: new(http.Transport)}}
	if frameworks[name].command == nil {
		work, err := traffic.StartService(t.Context(), traffic.Condition{Workers: 2, Work: appWork}, nil)
		testkit.OK(t, err)
		t.Cleanup(work.Close)
		server := httptest.NewServer(apps.Handler(client.New(daemonURL, client.Options{Token: appToken, Timeout: timeout}), work))
		t.Cleanup(server.Close)
		f.url = server.URL
		return f
	}
	port := fmt.Sprint(testbed.FreePort(t.Context()))
	env := []string{"ADAPTIVED_URL=" + daemonURL, "ADAPTIVED_API_TOKEN=" + appToken, "PORT=" + port, "HOME=" + t.TempDir()}
	if timeout > 0 {
		env = append(env, fmt.Sprint("TIMEOUT_MS=", timeout.Milliseconds()))
	}
	command := frameworks[name].command(t, port)
	process := testkit.Run(t, env, command[0], command[1:]...)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the application's log:\n%.5000s", process.Output())
		}
	})
	f.url = "http://127.0.0.1:" + port
	f.awaitListening()
	return f
}

// A tap stands before a real daemon, and keeps what a middleware sends it.
type tap struct {
	*httptest.Server
	connections atomic.Int64
	silent      atomic.Bool // takes calls, and never answers

	mu      sync.Mutex
	checks  []tappedCall
	reports []tappedCall
}

type tappedCall struct {
	Key, Policy string
	Latencies   []float64 `json:"latencies_ms"`
	Errors      int
}

// relayTo is a reverse proxy that logs nothing, as tests stop what is behind it.
func relayTo(t *testing.T, base string) *httputil.ReverseProxy {
	t.Helper()
	target, err := url.Parse(base)
	testkit.OK(t, err)
	relay := httputil.NewSingleHostReverseProxy(target)
	relay.ErrorLog = log.New(io.Discard, "", 0)
	return relay
}

func startTap(t *testing.T, d daemon) *tap {
	forward := relayTo(t, d.URL)
	forward.ModifyResponse = func(r *http.Response) error {
		if r.Request.URL.Path == "/report" && r.StatusCode != http.StatusNoContent {
			t.Errorf("a report got %s", r.Status)
		}
		return nil
	}
	tp := new(tap)
	tp.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		tp.keep(r.URL.Path, body)
		if tp.silent.Load() {
			<-r.Context().Done()
			return
		}
		forward.ServeHTTP(w, r)
	}))
	tp.Config.BaseContext = func(net.Listener) context.Context { return t.Context() }
	tp.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			tp.connections.Add(1)
		}
	}
	tp.Start()
	t.Cleanup(tp.Close)
	return tp
}

func (tp *tap) keep(path string, body []byte) {
	var call tappedCall
	_ = json.Unmarshal(body, &call) // the daemon judges that
	tp.mu.Lock()
	defer tp.mu.Unlock()
	if path == "/report" {
		tp.reports = append(tp.reports, call)
	} else {
		tp.checks = append(tp.checks, call)
	}
}

func (tp *tap) seen() (checks, reports []tappedCall) {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	return slices.Clone(tp.checks), slices.Clone(tp.reports)
}

// reported waits for so many requests to be reported under a policy, and returns the sum of the reports.
func (tp *tap) reported(t *testing.T, policy string, requests int) (sum tappedCall) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(requests, " requests are reported"), func() bool {
		_, reports := tp.seen()
		sum = tappedCall{}
		for _, r := range reports {
			if r.Policy == policy {
				sum.Latencies, sum.Errors = append(sum.Latencies, r.Latencies...), sum.Errors+r.Errors
			}
		}
		return len(sum.Latencies) >= requests
	})
	testkit.Equal(t, "requests reported", len(sum.Latencies), requests)
	return sum
}
