package client_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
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

// A fakeDaemon allows everything, with the key as its tag, and keeps the reports. It knows no batches.
type fakeDaemon struct {
	mu      sync.Mutex
	reports []sentReport
}

type sentReport struct {
	Latencies        []float64 `json:"latencies_ms"`
	Tags             []string
	Requests, Errors int
	InFlight         map[string]int `json:"in_flight"`
	Cancelled        []struct{ Tag string }
}

func (d *fakeDaemon) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Path == "/batch" {
		return &http.Response{StatusCode: http.StatusNotFound, Body: http.NoBody}, nil
	}
	var sent struct {
		Key string
		sentReport
	}
	err := json.NewDecoder(r.Body).Decode(&sent)
	d.mu.Lock()
	defer d.mu.Unlock()
	if r.URL.Path == "/report" {
		d.reports = append(d.reports, sent.sentReport)
	}
	body := fmt.Sprintf(`{"allowed":true,"reason":"ok","policy":"default","tag":%q}`, sent.Key)
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(body))}, err
}

func (d *fakeDaemon) client() *client.Client {
	return client.New("http://daemon", client.Options{HTTPClient: &http.Client{Transport: d}})
}

func (d *fakeDaemon) sent() []sentReport {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.reports
}

func request(ctx context.Context, h http.Handler, path string) {
	h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, path, nil))
}

func TestAFullReportKeepsItsBounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const answered, cancelled, hung = 5000, 4100, 300
		d := new(fakeDaemon)
		tagged := client.MiddlewareOptions{Key: func(r *http.Request) string { return r.URL.Path[1:] + ".key" }}
		h := d.client().Middleware(tagged)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			wait, _ := time.ParseDuration(r.URL.Path[1:])
			time.Sleep(wait)
		}))
		leaving, leave := context.WithCancel(t.Context())
		for i := range answered {
			go request(t.Context(), h, fmt.Sprintf("/%dms", i%10))
		}
		for range cancelled {
			go request(leaving, h, "/20ms")
		}
		for i := range hung {
			go request(t.Context(), h, fmt.Sprintf("/%dms", 100+i))
		}
		synctest.Wait()
		leave()
		time.Sleep(time.Second)
		r := d.sent()[0]
		testkit.Equal(t, "sizes", fmt.Sprint(len(r.Latencies), len(r.Cancelled), len(r.InFlight)), "4096 4096 256")
		testkit.Equal(t, "requests ended", r.Requests+len(r.Cancelled), answered+cancelled)
		for i, ms := range r.Latencies {
			testkit.Equal(t, "a latency's tag", r.Tags[i], fmt.Sprint(ms, "ms.key"))
		}
	})
}

func TestAProxysFailureForAClientThatLeftIsCancelled(t *testing.T) {
	d, arrived := new(fakeDaemon), make(chan bool, 1)
	proxy := reverseProxy(t, func(_ http.ResponseWriter, r *http.Request) { arrived <- true; <-r.Context().Done() })
	conn := dial(t, serve(t, d.client(), client.MiddlewareOptions{Key: fixedKey("a.b")}, proxy), "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
	<-arrived
	conn.Close()
	var last sentReport
	testkit.Eventually(t, "it is reported", func() bool {
		for _, last = range d.sent() {
			if len(last.InFlight) == 0 {
				return true
			}
		}
		return false
	})
	testkit.Equal(t, "latencies, errors and cancelled", fmt.Sprint(last.Latencies, last.Errors, last.Cancelled), "[] 0 [{a.b}]")
}
