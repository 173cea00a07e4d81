//go:build integration

package e2e

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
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

// A framework is a server with an application from ../apps.
type framework struct {
	command func(t *testing.T, port string) []string // Go's has none, and runs in this process
	workers int                                      // how many serve /work
	goodput float64                                  // the lowest that passes in an overload
	routes  string                                   // what it calls the routes /users/ID and /orgs/ORG/teams/ID
	blind   bool                                     // it cannot see a client leave once it has read the request
}

var frameworks = func() map[string]framework {
	all := map[string]framework{"Go": {workers: 2, goodput: 0.85, routes: "/users/{id}"}}
	maps.Copy(all, pythonFrameworks)
	maps.Copy(all, nodeFrameworks)
	return all
}()

// startApp starts an application whose calls to the daemon have this timeout, or with 0 the default.
func startApp(t *testing.T, name, daemonURL string, timeout time.Duration) frontend {
	t.Helper()
	f := frontend{t: t, web: &http.Client{Timeout: testbed.Patience, Transport: new(http.Transport)}}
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

// A tap is a proxy to a real daemon, which records what a middleware sends it.
type tap struct {
	*httptest.Server
	daemon      daemon
	connections atomic.Int64
	silent      atomic.Bool                           // takes calls, and never answers
	gate        sync.RWMutex                          // calls wait while it is locked
	old         atomic.Pointer[httputil.ReverseProxy] // if set, it gets the calls instead

	mu       sync.Mutex
	checks   []tappedCall // including those in batches, and charges and refunds
	reports  []tappedCall
	releases []tappedCall // including those in batches
	renewals []tappedCall
}

type tappedCall struct {
	Body                string `json:"-"`
	Key, Policy         string
	Method, Path, Route string
	Lease               string
	Status              int
	Instance            string
	Latencies           []float64 `json:"latencies_ms"`
	Errors              int
	Tags                []string
	InFlight            map[string]int `json:"in_flight"`
	Cancelled           []struct {
		Tag    string
		Waited float64 `json:"waited_ms"`
	}
}

// waits returns how long each request of a report took, whether it was answered or cancelled.
func (c tappedCall) waits() []float64 {
	all := slices.Clone(c.Latencies)
	for _, request := range c.Cancelled {
		all = append(all, request.Waited)
	}
	return all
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
	tp := &tap{daemon: d}
	tp.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		tp.keep(r.URL.Path, body)
		if tp.silent.Load() {
			<-r.Context().Done()
			return
		}
		tp.gate.RLock()
		defer tp.gate.RUnlock()
		cmp.Or(tp.old.Load(), forward).ServeHTTP(w, r)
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
	if path == "/batch" {
		tp.keepBatch(body)
		return
	}
	call := tappedCall{Body: string(body)}
	_ = json.Unmarshal(body, &call) // the daemon rejects invalid JSON
	tp.mu.Lock()
	defer tp.mu.Unlock()
	switch path {
	case "/report":
		tp.reports = append(tp.reports, call)
	case "/release":
		tp.releases = append(tp.releases, call)
	case "/renew":
		tp.renewals = append(tp.renewals, call)
	default:
		tp.checks = append(tp.checks, call)
	}
}

// keepBatch keeps the parts of a batch as if each had come alone.
func (tp *tap) keepBatch(body []byte) {
	var batch struct{ Checks, Releases []json.RawMessage }
	_ = json.Unmarshal(body, &batch) // the daemon rejects invalid JSON
	for _, release := range batch.Releases {
		tp.keep("/release", release)
	}
	for _, check := range batch.Checks {
		tp.keep("/check", check)
	}
}

// released waits until that many leases are released, and returns the status of each, or 0 for none.
func (tp *tap) released(t *testing.T, leases int) (statuses []int) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(leases, " leases are released"), func() bool {
		tp.mu.Lock()
		defer tp.mu.Unlock()
		statuses = nil
		for i, r := range tp.releases {
			if !slices.ContainsFunc(tp.releases[:i], func(earlier tappedCall) bool { return earlier.Lease == r.Lease }) {
				statuses = append(statuses, r.Status)
			}
		}
		return len(statuses) >= leases
	})
	return statuses
}

// awaitRenewals waits for n more renewals.
func (tp *tap) awaitRenewals(t *testing.T, n int) {
	t.Helper()
	count := func() int {
		tp.mu.Lock()
		defer tp.mu.Unlock()
		return len(tp.renewals)
	}
	before := count()
	testkit.Eventually(t, fmt.Sprint(n, " renewals are made"), func() bool { return count() >= before+n })
}

func (tp *tap) seen() (checks, reports []tappedCall) {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	return slices.Clone(tp.checks), slices.Clone(tp.reports)
}

func (tp *tap) lastCheck() tappedCall {
	checks, _ := tp.seen()
	return checks[len(checks)-1]
}

func (tp *tap) awaitChecks(t *testing.T, n int) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(n, " checks are made"), func() bool { checks, _ := tp.seen(); return len(checks) >= n })
}

// sum adds up the reports under a policy.
func (tp *tap) sum(policy string) (sum tappedCall) {
	_, reports := tp.seen()
	for _, r := range reports {
		if r.Policy == policy {
			sum.Latencies, sum.Errors = append(sum.Latencies, r.Latencies...), sum.Errors+r.Errors
			sum.Tags, sum.Cancelled = append(sum.Tags, r.Tags...), append(sum.Cancelled, r.Cancelled...)
		}
	}
	return sum
}

// reported waits until that many requests are reported under a policy, and returns the sum of the reports.
func (tp *tap) reported(t *testing.T, policy string, requests int) tappedCall {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(requests, " requests are reported"), func() bool { return len(tp.sum(policy).Latencies) >= requests })
	sum := tp.sum(policy)
	testkit.Equal(t, "requests reported", len(sum.Latencies), requests)
	return sum
}

// ended is like reported, but counts cancelled requests too. It checks that nothing is left in flight, and that the reports stop.
func (tp *tap) ended(t *testing.T, policy string, requests int) tappedCall {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(requests, " requests have ended"), func() bool { return len(tp.sum(policy).waits()) >= requests })
	_, reports := tp.seen()
	time.Sleep(250 * time.Millisecond)
	_, later := tp.seen()
	testkit.Equal(t, "reports after the end", len(later)-len(reports), 0)
	inFlight := map[string]int{}
	for _, r := range reports {
		inFlight[r.Instance] = len(r.InFlight)
	}
	for instance, routes := range inFlight {
		testkit.Equal(t, "routes in flight on "+instance, routes, 0)
	}
	sum := tp.sum(policy)
	testkit.Equal(t, "requests ended", len(sum.waits()), requests)
	return sum
}

// heartbeats waits for five more reports in which nothing has ended, and after which the
// instances have the given number of requests in flight between them. It returns the last report.
func (tp *tap) heartbeats(t *testing.T, requests int) (last tappedCall) {
	t.Helper()
	_, before := tp.seen()
	testkit.Eventually(t, fmt.Sprint("heartbeats have ", requests, " in flight"), func() bool {
		_, reports := tp.seen()
		beats, latest := 0, map[string]map[string]int{}
		for _, last = range reports[len(before):] {
			latest[last.Instance] = last.InFlight
			total := 0
			for _, routes := range latest {
				for _, n := range routes {
					total += n
				}
			}
			if total == requests && len(last.waits()) == 0 {
				beats++
			}
		}
		return beats >= 5
	})
	return last
}
