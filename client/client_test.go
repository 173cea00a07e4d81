package client_test

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"go/build"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func newClient() *client.Client {
	return client.New(daemonURL+"/", client.Options{Token: "secret", Timeout: testbed.Patience})
}

func TestImportsOnlyTheStandardLibrary(t *testing.T) {
	pkg, err := build.ImportDir(".", 0)
	testkit.OK(t, err)
	for _, path := range pkg.Imports {
		testkit.Equal(t, path+" is from outside", strings.Contains(path, "."), false)
	}
}

func TestCalls(t *testing.T) {
	c, ctx := newClient(), t.Context()
	both := []client.Request{{Key: rand.Text()}, {Key: rand.Text(), Policy: "free", Cost: 2}}
	for i, step := range []struct {
		call func() (client.Decision, error)
		want string
	}{
		{func() (client.Decision, error) { return c.Peek(ctx, both...) }, "ok 2"},
		{func() (client.Decision, error) { return c.Check(ctx, both...) }, "ok 0"},
		{func() (client.Decision, error) { return c.Check(ctx, both...) }, "limited 0"},
		{func() (client.Decision, error) { return c.Charge(ctx, both...) }, "ok -2"},
		{func() (client.Decision, error) { return c.Refund(ctx, both...) }, "ok 0"},
		{func() (client.Decision, error) { return c.Refund(ctx, both...) }, "ok 2"},
	} {
		d, err := step.call()
		testkit.OK(t, err)
		testkit.Equal(t, fmt.Sprint("step ", i), fmt.Sprint(d.Reason, " ", d.Remaining-d.Debt), step.want)
		testkit.Equal(t, "told to wait", d.RetryAfter > 50*time.Minute, !d.Allowed)
	}
	_, err := client.New(daemonURL, client.Options{Timeout: testbed.Patience}).Check(ctx, client.Request{Key: "k"})
	refusal, _ := errors.AsType[*client.Error](err)
	testkit.Equal(t, "without the token", fmt.Sprint(refusal.Status, refusal.Code), "401unauthorized")
	_, err = c.Check(ctx, client.Request{Key: "\xff"})
	testkit.Equal(t, "a key that JSON would change", fmt.Sprint(err), "adaptived: the key is not UTF-8")
}

func serve(t *testing.T, c *client.Client, o client.MiddlewareOptions, h http.HandlerFunc) (url string) {
	server := httptest.NewServer(c.Middleware(o)(h))
	t.Cleanup(server.Close)
	return server.URL
}

func get(t *testing.T, url string) testbed.Response {
	t.Helper()
	r, err := testbed.Fetch(t.Context(), http.DefaultClient, http.MethodGet, url, "")
	testkit.OK(t, err)
	return r
}

func fixedKey(key string) func(*http.Request) string {
	return func(*http.Request) string { return key }
}

func nothing(http.ResponseWriter, *http.Request) {}

func TestNoKeyEscapesItsLimit(t *testing.T) {
	for _, key := range []string{"", rand.Text() + strings.Repeat("k", 5000), rand.Text() + "\xff"} {
		url := serve(t, newClient(), client.MiddlewareOptions{Policy: "free", Key: fixedKey(key)}, nothing)
		get(t, url)
		get(t, url)
		r := get(t, url)
		testkit.Equal(t, "the third answer", fmt.Sprint(r.Status, r.Error), "429limited")
		testkit.Equal(t, "its body", strings.Contains(r.Body, `"retry_after":`+r.Header.Get("Retry-After")+"}"), true)
	}
	url := serve(t, newClient(), client.MiddlewareOptions{Policy: "ip", Key: fixedKey("junk")}, nothing)
	testkit.Equal(t, "a key that is no address", get(t, url).Status, http.StatusBadRequest)
}

func TestDelaysAreWaitedOut(t *testing.T) {
	url, start := serve(t, newClient(), client.MiddlewareOptions{Policy: "queue", Key: fixedKey(rand.Text())}, nothing), time.Now()
	for range 3 {
		testkit.Equal(t, "status", get(t, url).Status, http.StatusOK)
	}
	testkit.Between(t, "three turns", time.Since(start), 990*time.Millisecond, time.Hour)
}

func TestARequestThatRunsOutOfTimeDoesNotGet200(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	w := httptest.NewRecorder()
	newClient().Middleware(client.MiddlewareOptions{})(http.HandlerFunc(nothing)).ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
	testkit.Equal(t, "status", w.Code, http.StatusServiceUnavailable)
}

func TestFailsOpen(t *testing.T) {
	silent, err := testbed.Listen(t.Context()) // takes connections, and never answers
	testkit.OK(t, err)
	t.Cleanup(func() { testkit.OK(t, silent.Close()) })
	for _, daemon := range []string{silent.Addr().String(), fmt.Sprint("127.0.0.1:", testbed.FreePort(t.Context()))} {
		var failures atomic.Int64
		o := client.MiddlewareOptions{OnError: func(error) { failures.Add(1) }}
		url := serve(t, client.New("http://"+daemon, client.Options{}), o, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "served") })
		testkit.Equal(t, "body", get(t, url).Body, "served")
		testkit.Between(t, "errors told", failures.Load(), 1, 2)
	}
}

// A stuck transport never answers, and blames the context as HTTP/2's does.
type stuck struct{ calls atomic.Int64 }

func (s *stuck) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Path == "/check" {
		s.calls.Add(1)
	}
	<-r.Context().Done()
	return nil, r.Context().Err()
}

func TestASilentDaemonIsGivenUpOnThoughRequestsEndFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		daemon := new(stuck)
		c := client.New("http://daemon", client.Options{HTTPClient: &http.Client{Transport: daemon}})
		began := time.Now()
		_, err := c.Check(t.Context(), client.Request{Key: "k"})
		testkit.Equal(t, "a timeout", errors.Is(err, context.DeadlineExceeded) && os.IsTimeout(err), true)
		testkit.Equal(t, "the wait", time.Since(began), client.DefaultTimeout)

		handler := c.Middleware(client.MiddlewareOptions{OnError: func(error) {}})(http.HandlerFunc(nothing))
		statuses := func(n int) (all []int) {
			for range n {
				ctx, cancel := context.WithTimeout(t.Context(), client.DefaultTimeout/2)
				w := httptest.NewRecorder()
				handler.ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
				cancel()
				all = append(all, w.Code)
			}
			return all
		}
		testkit.Equal(t, "at first", fmt.Sprint(statuses(7)), "[503 503 503 503 503 200 200]")
		time.Sleep(time.Second)
		testkit.Equal(t, "a second later", fmt.Sprint(statuses(3)), "[503 200 200]")
		testkit.Equal(t, "checks", daemon.calls.Load(), 7)
		time.Sleep(time.Minute) // for the last report to fail
	})
}

func TestLatenciesAndErrorsAreReported(t *testing.T) {
	url := serve(t, newClient(), client.MiddlewareOptions{}, func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(30 * time.Millisecond)
		w.WriteHeader(http.StatusBadGateway)
	})
	testkit.Eventually(t, "the daemon has both signals", func() bool {
		get(t, url)
		signals := daemon.Target("api").Loop.View().Signals
		return signals[0].Value >= 0.029 && signals[1].Value == 1
	})
}

func TestStreamingAndHijacking(t *testing.T) {
	seen := make(chan struct{})
	url := serve(t, newClient(), client.MiddlewareOptions{}, func(w http.ResponseWriter, r *http.Request) {
		if err := http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Hour)); err != nil {
			t.Error(err)
		}
		if r.URL.Path == "/hijack" {
			conn, _, _ := w.(http.Hijacker).Hijack()
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nraw")
			conn.Close()
			return
		}
		fmt.Fprintln(w, "first")
		w.(http.Flusher).Flush()
		<-seen
		_, _ = io.Copy(w, io.LimitReader(strings.NewReader("second"), 99)) // through ReadFrom
	})
	testkit.Equal(t, "a hijacked answer", get(t, url+"/hijack").Body, "raw")

	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	resp, err := http.DefaultClient.Do(req)
	testkit.OK(t, err)
	defer resp.Body.Close()
	stream := bufio.NewReader(resp.Body)
	first, _ := stream.ReadString('\n')
	close(seen)
	rest, _ := io.ReadAll(stream)
	testkit.Equal(t, "the stream", first+string(rest), "first\nsecond")
}
