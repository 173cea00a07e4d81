// Package testkit wraps testbed for tests. A server that cannot start fails
// the test, and every server stops when its test ends.
package testkit

import (
	"log/slog"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// Quiet is a logger that drops everything.
var Quiet = slog.New(slog.DiscardHandler)

func init() { redisconn.RouteLibraryLog(Quiet) }

// OK ends the test if err is set.
func OK(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Equal fails the test, and goes on, unless got is want.
func Equal[T comparable](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if got != want {
		tb.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// Between fails the test, and goes on, unless got is from low to high.
func Between[T int | int64 | float64 | time.Duration](tb testing.TB, what string, got, low, high T) {
	tb.Helper()
	if within := low <= got && got <= high; !within { // written so that NaN fails
		tb.Errorf("%s: got %v, want %v to %v", what, got, low, high)
	}
}

// Eventually ends the test unless a condition comes true within a minute.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	if testbed.Until(tb.Context(), done) != nil {
		tb.Fatalf("gave up waiting until %s", what)
	}
}

// Redis starts a real redis-server with these lines in its config.
func Redis(tb testing.TB, lines ...string) *testbed.Redis {
	tb.Helper()
	r, err := testbed.StartRedis(tb.Context(), lines...)
	OK(tb, err)
	tb.Cleanup(r.Close)
	return r
}

// Cluster starts three masters and the given number of replicas of the first, with these lines in each config.
func Cluster(tb testing.TB, replicas int, lines func() []string) testbed.Cluster {
	tb.Helper()
	c, err := testbed.StartCluster(tb.Context(), replicas, lines)
	OK(tb, err)
	tb.Cleanup(c.Close)
	return c
}

// Proxy starts a relay to r that can make trouble.
func Proxy(tb testing.TB, r *testbed.Redis) *testbed.Proxy {
	tb.Helper()
	p, err := testbed.StartProxy(tb.Context(), r.Addr())
	OK(tb, err)
	tb.Cleanup(p.Close)
	return p
}

// Conn connects to one Redis, under the default prefix.
func Conn(tb testing.TB, url string, timeout time.Duration) *redisconn.Conn {
	tb.Helper()
	conn, err := redisconn.Open(redisconn.Options{URL: url, Mode: redisconn.Single, Timeout: timeout, Prefix: "adaptived"}, Quiet)
	OK(tb, err)
	tb.Cleanup(conn.Close)
	return conn
}

// Run starts a program.
func Run(tb testing.TB, env []string, name string, args ...string) *testbed.Process {
	tb.Helper()
	p, err := testbed.Start(env, name, args...)
	OK(tb, err)
	tb.Cleanup(p.Kill)
	return p
}
