package client_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestLeaseCalls(t *testing.T) {
	c, ctx, job := newClient(), t.Context(), client.Request{Key: rand.Text(), Policy: "one"}
	d, err := c.Check(ctx, job)
	testkit.OK(t, err)
	testkit.Equal(t, "the lease's time", d.LeaseTTL, 10*time.Minute)
	testkit.OK(t, c.Renew(ctx, d.Lease))
	testkit.Equal(t, "a place while it is held", hasPlace(t, job.Key), false)
	for _, lease := range []string{d.Lease, d.Lease, ""} {
		testkit.OK(t, c.Release(ctx, lease, http.StatusOK))
	}
	testkit.Equal(t, "a place afterwards", hasPlace(t, job.Key), true)
	testkit.Equal(t, "a late renewal", code(c.Renew(ctx, d.Lease)), "lease_ended")
	testkit.Equal(t, "a made-up lease", code(c.Release(ctx, "?", 0)), "invalid_lease")
}

func TestCallsTakeLimits(t *testing.T) {
	c, r := newClient(), client.Request{Key: rand.Text(), Policy: "free", Cost: 2, Limits: client.NewLimits(map[string]string{"hour": "5/h"})}
	var left []int64
	for _, call := range []func(context.Context, ...client.Request) (client.Decision, error){c.Peek, c.Check, c.Charge, c.Refund} {
		d, err := call(t.Context(), r)
		testkit.OK(t, err)
		left = append(left, d.Remaining)
	}
	testkit.Equal(t, "what remains", fmt.Sprint(left), "[5 3 1 3]")
	_, err := c.Check(t.Context(), r, client.Request{Key: "k", Limits: client.NewLimits(map[string]string{"year": "5/h"})})
	testkit.Equal(t, "an unknown name", code(err), "invalid_limits")
}

func code(err error) string {
	if refused, ok := errors.AsType[*client.Error](err); ok {
		return refused.Code
	}
	return fmt.Sprint(err)
}

func hasPlace(t *testing.T, key string) bool {
	t.Helper()
	d, err := newClient().Peek(t.Context(), client.Request{Key: key, Policy: "one"})
	testkit.OK(t, err)
	return d.Allowed
}

func TestAPlaceIsFreeWhenTheAnswerIsWhole(t *testing.T) {
	const size = 1 << 20 // more than the server buffers
	sized := func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(make([]byte, size)))
	}
	flushed := func(w http.ResponseWriter, r *http.Request) { sized(w, r); w.(http.Flusher).Flush() }
	for name, c := range map[string]struct {
		method  string
		handler http.HandlerFunc
		bytes   int64
	}{
		"a file":         {http.MethodGet, sized, size},
		"a flushed file": {http.MethodGet, flushed, size},
		"a flushed HEAD": {http.MethodHead, flushed, 0},
	} {
		key := rand.Text()
		url := serve(t, newClient(), client.MiddlewareOptions{Policy: "one", Key: fixedKey(key)}, func(w http.ResponseWriter, r *http.Request) {
			c.handler(w, r)
			time.Sleep(200 * time.Millisecond)
		})
		req, _ := http.NewRequestWithContext(t.Context(), c.method, url, nil)
		resp, err := http.DefaultClient.Do(req)
		testkit.OK(t, err)
		n, err := io.Copy(io.Discard, resp.Body)
		testkit.OK(t, errors.Join(err, resp.Body.Close()))
		testkit.Equal(t, name+": its bytes", n, c.bytes)
		testkit.Equal(t, name+": a place", hasPlace(t, key), true)
	}
}

func TestAHijackedConnectionHoldsItsPlaceUntilItIsClosed(t *testing.T) {
	key, hijacked := rand.Text(), make(chan net.Conn, 1)
	var conn net.Conn
	h := newClient().Middleware(client.MiddlewareOptions{Policy: "one", Key: fixedKey(key)})(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ = w.(http.Hijacker).Hijack()
	}))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { h.ServeHTTP(w, r); hijacked <- conn }))
	defer server.Close()
	dial(t, server.URL, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
	open := <-hijacked
	testkit.Equal(t, "a place after the handler", hasPlace(t, key), false)
	testkit.OK(t, open.Close())
	testkit.Equal(t, "a place after the connection", hasPlace(t, key), true)
}

// leaseCalls serves one request on a fake clock, with a lease of 30 s, and lists the calls about that
// lease. The daemon answers each with this status, or with 0 never.
func leaseCalls(t *testing.T, status int, handler func(w http.ResponseWriter, leave func())) (calls string, took time.Duration) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var all []string
		began := time.Now()
		c := inMemory(func(w http.ResponseWriter, r *http.Request) {
			var sent struct{ Status int }
			_ = json.NewDecoder(r.Body).Decode(&sent) // the results would show a fault
			switch path := r.URL.Path; path {
			case "/check":
				fmt.Fprint(w, `{"allowed":true,"reason":"ok","lease":"x","lease_ms":30000}`)
			case "/release", "/renew":
				mu.Lock()
				all = append(all, fmt.Sprint(time.Since(began), " ", path, " ", sent.Status))
				mu.Unlock()
				if status == 0 {
					<-r.Context().Done()
				}
				w.WriteHeader(cmp.Or(status, http.StatusGatewayTimeout))
			}
		}).client()
		ctx, leave := context.WithCancel(t.Context())
		defer leave()
		h := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { handler(w, leave) })
		request(ctx, c.Middleware(client.MiddlewareOptions{OnError: func(error) {}})(h), "/")
		took = time.Since(began)
		time.Sleep(time.Hour)
		mu.Lock()
		defer mu.Unlock()
		calls = strings.Join(all, ", ")
	})
	return calls, took
}

func TestAReleaseHasTheStatusThatTheHandlerGave(t *testing.T) {
	for name, c := range map[string]struct {
		handler func(w http.ResponseWriter, leave func())
		status  int
	}{
		"silence":                       {func(http.ResponseWriter, func()) {}, 200},
		"silence after the client left": {func(_ http.ResponseWriter, leave func()) { leave() }, 0},
		"a status after that":           {func(w http.ResponseWriter, leave func()) { leave(); w.WriteHeader(http.StatusUnauthorized) }, 401},
		"early hints": {func(w http.ResponseWriter, _ func()) {
			w.WriteHeader(http.StatusEarlyHints)
			w.WriteHeader(http.StatusUnauthorized)
		}, 401},
		"a status that comes too late": {func(w http.ResponseWriter, _ func()) { fmt.Fprint(w, "hi"); w.WriteHeader(http.StatusUnauthorized) }, 200},
		"one that the daemon refuses":  {func(w http.ResponseWriter, _ func()) { w.WriteHeader(799) }, 0},
	} {
		calls, _ := leaseCalls(t, http.StatusNoContent, c.handler)
		testkit.Equal(t, name, calls, fmt.Sprint("0s /release ", c.status))
	}
}

func TestALeaseSurvivesDaemonFailures(t *testing.T) {
	work := func(http.ResponseWriter, func()) { time.Sleep(25 * time.Second) }
	calls, took := leaseCalls(t, 0, work)
	testkit.Equal(t, "a silent daemon", calls, "10s /renew 0, 20s /renew 0, 25s /release 200, 25.4s /release 200, 25.8s /release 200")
	testkit.Equal(t, "the request's time", took, 25*time.Second+client.DefaultTimeout)
	calls, _ = leaseCalls(t, http.StatusGone, work)
	testkit.Equal(t, "a lease that has expired", calls, "10s /renew 0, 25s /release 200")
}
