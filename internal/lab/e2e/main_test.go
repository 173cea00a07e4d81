package e2e

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const root = "../../../" // of the repository

var program string // the daemon, built with the race detector

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "adaptived-e2e-")
	if err == nil {
		program, err = testbed.Build(dir, "-race")
	}
	code := 1
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	} else {
		code = m.Run()
	}
	_ = os.RemoveAll(dir) // a temporary folder
	os.Exit(code)
}

// A daemon fails its test on any transport error, panic or data race.
type daemon struct {
	*testbed.Daemon
	t *testing.T
}

func start(t *testing.T, config string, env ...string) daemon {
	t.Helper()
	return startBinary(t, program, config, env...)
}

func startBinary(t *testing.T, binary, config string, env ...string) daemon {
	t.Helper()
	d, err := testbed.StartDaemon(t.Context(), binary, cmp.Or(config, "# An empty file would be warned of.\n"), env...)
	testkit.OK(t, err)
	t.Cleanup(func() {
		d.Close()
		if log := d.Output(); t.Failed() || strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			t.Errorf("the daemon's log:\n%s", log)
		}
	})
	return daemon{d, t}
}

// redisAt is a [redis] section with a timeout that no slow machine reaches.
func redisAt(url string) string { return fmt.Sprintf("[redis]\nurl = %q\ntimeout = '5s'\n", url) }

func startPair(t *testing.T, config string) (fleet []daemon) {
	t.Helper()
	var all []*testbed.Daemon
	for range 2 {
		d := start(t, config)
		fleet, all = append(fleet, d), append(all, d.Daemon)
	}
	testkit.OK(t, testbed.AwaitFleet(t.Context(), all))
	return fleet
}

func (d daemon) do(method, path, body string, headers ...string) testbed.Response {
	d.t.Helper()
	r, err := d.Do(d.t.Context(), method, path, body, headers...)
	testkit.OK(d.t, err)
	return r
}

func (d daemon) post(path, body string, headers ...string) testbed.Response {
	d.t.Helper()
	return d.do(http.MethodPost, path, body, headers...)
}

func (d daemon) check(policy, key string) testbed.Response {
	d.t.Helper()
	r, err := d.Check(d.t.Context(), policy, key)
	testkit.OK(d.t, err)
	return r
}

// serve makes a check as middleware would, and if it is allowed, reports a quick answer to the
// target "api". A route is listed only from its first report.
func (d daemon) serve(check string, headers ...string) {
	d.t.Helper()
	if r := d.post("/check", check, headers...); r.Allowed {
		report := d.post("/report", fmt.Sprintf(`{"target":"api","latencies_ms":[5],"tags":[%q]}`, r.Tag), headers...)
		testkit.Equal(d.t, "a report's status", report.Status, http.StatusNoContent)
	}
}

func (d daemon) peek(policy, key string) testbed.Response {
	d.t.Helper()
	return d.post("/check", fmt.Sprintf(`{"key":%q,"policy":%q,"cost":0,"peek":true}`, key, policy))
}

func (d daemon) status() testbed.Status {
	d.t.Helper()
	s, err := d.Status(d.t.Context())
	testkit.OK(d.t, err)
	return s
}

func (d daemon) metric(name string, labels ...string) float64 {
	return d.Metric(d.t.Context(), "adaptived_"+name, labels...)
}

func (d daemon) awaitSource(source string) {
	d.t.Helper()
	testkit.Eventually(d.t, "the source is "+source, func() bool { return d.status().Store.Source == source })
}

func (d daemon) awaitLog(text string) {
	d.t.Helper()
	testkit.Eventually(d.t, "the log says "+text, func() bool { return strings.Contains(d.Output(), text) })
}

// awaitLogTimes waits until text is in the log the given number of times, and fails if it is there more often.
func (d daemon) awaitLogTimes(text string, times int) {
	d.t.Helper()
	testkit.Eventually(d.t, fmt.Sprintf("the log says %s %d times", text, times), func() bool { return strings.Count(d.Output(), text) >= times })
	testkit.Equal(d.t, "times that the log says "+text, strings.Count(d.Output(), text), times)
}

// dial opens a connection with a deadline, so that a silent server fails the test and does not hang it.
func dial(t *testing.T, url string) net.Conn {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(url, "http://"))
	testkit.OK(t, err)
	t.Cleanup(func() { conn.Close() })
	testkit.OK(t, conn.SetDeadline(time.Now().Add(testbed.Patience)))
	return conn
}

// hammer runs several clients at once. Each sends its body to /check n times, spread over
// the fleet. It returns how many checks were allowed.
func hammer(t *testing.T, fleet []daemon, clients, n int, body func(client int) string) int64 {
	var allowed atomic.Int64
	var running sync.WaitGroup
	for client := range clients {
		running.Go(func() {
			for i := range n {
				r, err := fleet[(client+i)%len(fleet)].Do(t.Context(), http.MethodPost, "/check", body(client))
				switch {
				case r.Status == http.StatusOK:
					allowed.Add(1)
				case err != nil || r.Status != http.StatusTooManyRequests:
					t.Errorf("a check got %d, %v: %s", r.Status, err, r.Body)
					return
				}
			}
		})
	}
	running.Wait()
	return allowed.Load()
}

func contains(t *testing.T, what, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Errorf("%s lacks %q:\n%.3000s", what, want, text)
	}
}

func lacks(t *testing.T, what, text, unwanted string) {
	t.Helper()
	if strings.Contains(text, unwanted) {
		t.Errorf("%s contains %q:\n%.3000s", what, unwanted, text)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	testkit.OK(t, err)
	return string(data)
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	testkit.OK(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

var algorithms = []string{"token_bucket", "leaky_bucket", "fixed_window", "sliding_window", "sliding_log"}

// policyForEach is a policy for each algorithm, with two limits that do not
// refill during a test. The tighter allows count.
func policyForEach(count int) (text string) {
	for _, a := range algorithms {
		text += fmt.Sprintf("[policies.%s]\nlimits = [{ rate = '%d/366d', algorithm = %[1]q }, { rate = '1000000/365d' }]\n", a, count)
	}
	return text
}
