package client_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A relay passes calls to the real daemon, counts them, and may tamper with the answers to batches.
type relay struct {
	checks, batches atomic.Int64
	onBatch         func(*http.Request) (*http.Response, error)
}

func (y *relay) RoundTrip(r *http.Request) (*http.Response, error) {
	switch r.URL.Path {
	case "/check":
		y.checks.Add(1)
	case "/batch":
		if y.batches.Add(1); y.onBatch != nil {
			return y.onBatch(r)
		}
	}
	return http.DefaultTransport.RoundTrip(r)
}

func (y *relay) protect(o client.MiddlewareOptions) http.Handler {
	c := client.New(daemonURL, client.Options{Token: "secret", Timeout: testbed.Patience, HTTPClient: &http.Client{Transport: y}})
	o.OnError = func(error) {}
	return c.Middleware(o)(http.HandlerFunc(nothing))
}

// together makes n requests that are all ready at once, and counts each status with what remained.
// On one processor, the one that opens a batch cannot run again before others have joined it.
func together(t *testing.T, h http.Handler, n int) string {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	answers := make([]*httptest.ResponseRecorder, n)
	var running sync.WaitGroup
	for i := range answers {
		answers[i] = httptest.NewRecorder()
		running.Go(func() { h.ServeHTTP(answers[i], httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)) })
	}
	running.Wait()
	counts := map[string]int{}
	for _, w := range answers {
		counts[fmt.Sprint(w.Code, "/", w.Header().Get("X-RateLimit-Remaining"))]++
	}
	return fmt.Sprint(counts)
}

func TestChecksMadeTogetherShareCalls(t *testing.T) {
	for name, key := range map[string]string{"short keys": "", "keys that would overfill a batch": strings.Repeat("\x01", 990)} {
		y := new(relay)
		h := y.protect(client.MiddlewareOptions{Policy: "free", Key: fixedKey(rand.Text() + key)})
		testkit.Equal(t, name+": a lone check", together(t, h, 1), "map[200/1:1]")
		testkit.Equal(t, name+": its calls", fmt.Sprint(y.checks.Load(), y.batches.Load()), "1 0")
		testkit.Equal(t, name+": many", together(t, h, 1000), "map[200/0:1 429/0:999]")
		testkit.Between(t, name+": their calls", y.checks.Load()+y.batches.Load(), 4, 500)
	}
}

func TestALostBatchIsNotSentAgain(t *testing.T) {
	var lost atomic.Bool
	y := &relay{onBatch: func(r *http.Request) (*http.Response, error) {
		resp, err := http.DefaultTransport.RoundTrip(r)
		if err == nil && !lost.Swap(true) {
			return nil, errors.Join(errors.New("the answer was lost"), resp.Body.Close())
		}
		return resp, err
	}}
	h := y.protect(client.MiddlewareOptions{Policy: "hundred", Key: fixedKey(rand.Text())})
	testkit.Equal(t, "some went ahead unchecked", strings.Contains(together(t, h, 40), "200/:"), true)
	testkit.Equal(t, "the next is checked, and each was charged once", together(t, h, 1), "map[200/59:1]")
}

func TestADaemonWithoutBatchesGetsSingleCalls(t *testing.T) {
	y := &relay{onBatch: func(r *http.Request) (*http.Response, error) {
		r = r.Clone(r.Context())
		r.URL.Path = "/unknown"
		return http.DefaultTransport.RoundTrip(r)
	}}
	h := y.protect(client.MiddlewareOptions{Policy: "free", Key: fixedKey(rand.Text())})
	testkit.Equal(t, "answers", together(t, h, 40), "map[200/0:1 200/1:1 429/0:38]")
	tried := y.batches.Load()
	testkit.Between(t, "batches tried", tried, 1, 20)
	testkit.Equal(t, "more answers", together(t, h, 40), "map[429/0:40]")
	testkit.Equal(t, "checks, and batches since", fmt.Sprint(y.checks.Load(), y.batches.Load()-tried), "80 0")
}
