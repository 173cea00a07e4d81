//go:build integration

package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// reportCases are about what is timed and reported.
var reportCases = cases{
	"a leaky bucket's delay is waited out, and is no latency": func(t *testing.T, a app) {
		began := time.Now()
		testkit.Equal(t, "statuses", a.statuses(http.MethodGet, "X-Plan", "queue"), "200 200 200")
		testkit.Between(t, "three turns", time.Since(began), 2*slowness-50*time.Millisecond, time.Hour)
		testkit.Between(t, "the latency", slices.Max(a.tap.reported(t, "queue", 3).Latencies), 0, 1000)
	},
	"latencies and errors are reported under the policy that applied": func(t *testing.T, a app) {
		a.get("/", "X-Plan", "small", "X-Cost", "3") // denied, so it must not be reported
		for _, path := range []string{"/?sleep=300", "/?status=404", "/?status=502"} {
			a.get(path)
		}
		_, _ = io.Copy(io.Discard, a.dial("GET /crash HTTP/1.0\r\nX-API-Key: vip\r\n\r\n")) // some answer, and some hang up
		sum := a.tap.reported(t, "default", 3)
		testkit.Between(t, "the latency", slices.Max(sum.Latencies), 295, 60_000)
		testkit.Equal(t, "errors", sum.Errors, 1)
		testkit.Equal(t, "crashes", a.tap.reported(t, "gold", 1).Errors, 1)
		a.tap.reported(t, "small", 0)
	},
	"reports are batched, and connections kept": func(t *testing.T, a app) {
		const requests, processes = 200, 2
		began := time.Now()
		for range requests {
			a.get("/")
		}
		a.tap.reported(t, "default", requests)
		_, reports := a.tap.seen()
		testkit.Between(t, "reports", len(reports), 1, processes*int(time.Since(began)/(45*time.Millisecond)))
		testkit.Between(t, "connections", a.tap.connections.Load(), 1, 3*processes)

		// On a slow machine the bound above allows a report for each request. Requests made together must share some.
		const clients = 10
		var burst sync.WaitGroup
		for range clients {
			burst.Go(func() {
				for range requests / clients {
					a.get("/")
				}
			})
		}
		burst.Wait()
		a.tap.reported(t, "default", 2*requests)
		_, all := a.tap.seen()
		testkit.Between(t, "reports of a burst", len(all)-len(reports), 1, requests-1)
	},
	"a slow upload is no latency": func(t *testing.T, a app) {
		for _, size := range []int{2, 500_000} {
			conn := a.dial(fmt.Sprintf("POST /upload HTTP/1.0\r\nContent-Type: text/plain\r\nContent-Length: %d\r\n\r\nx", size))
			time.Sleep(slowness)
			fmt.Fprint(conn, strings.Repeat("x", size-1))
			answer, _ := io.ReadAll(conn)
			contains(t, "the answer", string(answer), fmt.Sprint("\r\n\r\n", size))
		}
		a.wasQuick(2)
	},
	"a slow download is no latency": func(t *testing.T, a app) {
		conn := a.dial("GET /download HTTP/1.0\r\n\r\n")
		time.Sleep(slowness)
		n, _ := io.Copy(io.Discard, conn)
		testkit.Between(t, "bytes", n, 64<<20, 65<<20)
		a.wasQuick(1)
	},
	"a client that leaves in its upload is no error": func(t *testing.T, a app) {
		conn := a.dial("POST /upload HTTP/1.1\r\nHost: x\r\nContent-Type: text/plain\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n")
		a.tap.awaitChecks(t, 1)
		time.Sleep(slowness)
		conn.Close()
		sum := a.tap.ended(t, "default", 1)
		testkit.Between(t, "the wait", sum.waits()[0], 0, 0.9*float64(slowness.Milliseconds()))
		testkit.Equal(t, "errors", sum.Errors, 0)
		testkit.Equal(t, "cancelled", len(sum.Cancelled), 1)
	},
	"a stream flows, and counts until it begins": func(t *testing.T, a app) {
		conn := a.dial("GET /stream HTTP/1.1\r\nHost: x\r\n\r\n")
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		testkit.OK(t, err)
		line, _ := bufio.NewReader(resp.Body).ReadString('\n')
		testkit.Equal(t, "the stream", line+resp.Header.Get("X-RateLimit-Limit"), "tick\n1000")
		a.wasQuick(1)
	},
	"a WebSocket works, and is not timed": func(t *testing.T, a app) {
		conn, err := websocket.Dial("ws"+strings.TrimPrefix(a.url, "http")+"/socket", "", a.url)
		testkit.OK(t, err)
		handshakes, _ := a.tap.seen() // some servers do not run the middleware for them
		for _, request := range a.tap.ended(t, "default", len(handshakes)).Cancelled {
			testkit.Equal(t, "the handshake's wait", request.Waited, 0)
		}
		time.Sleep(slowness)
		testkit.OK(t, websocket.Message.Send(conn, "hello"))
		echo, _ := io.ReadAll(conn)
		testkit.Equal(t, "the echo", string(echo), "hello")
		_ = conn.Close() // the server has already closed it
		a.get("/?sleep=300")
		a.wasQuick(1)
	},
	"hung requests are in flight until they are reported with their tags": func(t *testing.T, a app) {
		_, releaseFirst := a.hold()
		a.tap.heartbeats(t, 1)
		_, releaseSecond := a.hold() // with sync workers, in another process
		beat := a.tap.heartbeats(t, 2)
		releaseFirst()
		releaseSecond()
		sum := a.tap.ended(t, "default", 2)
		testkit.Equal(t, "tags", len(sum.Tags), 2)
		route, _, _ := strings.Cut(sum.Tags[0], ".")
		testkit.Equal(t, sum.Tags[0]+" is a tag of the route in flight", isTag(sum.Tags[0]) && beat.InFlight[route] > 0, true)
	},
	"a request whose client leaves is in flight until its handler ends, and is then cancelled": func(t *testing.T, a app) {
		conn, release := a.hold()
		a.tap.heartbeats(t, 1)
		conn.Close()
		a.tap.heartbeats(t, 1)
		release()
		sum := a.tap.ended(t, "default", 1)
		testkit.Between(t, "the wait", sum.waits()[0], 200, 60_000)
		testkit.Equal(t, "errors", sum.Errors, 0)
		testkit.Equal(t, "cancelled, with its tag", len(sum.Cancelled) == 1 && isTag(sum.Cancelled[0].Tag), !frameworks[a.framework].blind)
	},
	"a request whose client leaves in its check or its delay is reported once": func(t *testing.T, a app) {
		const request = "GET / HTTP/1.1\r\nHost: x\r\nX-Plan: line\r\n\r\n"
		func() {
			a.tap.gate.Lock()
			defer a.tap.gate.Unlock()
			conn := a.dial(request)
			a.tap.awaitChecks(t, 1)
			conn.Close()
			time.Sleep(100 * time.Millisecond)
		}()
		conn := a.dial(request)
		a.tap.awaitChecks(t, 2)
		time.Sleep(300 * time.Millisecond)
		conn.Close()
		testkit.Between(t, "the wait, without the delay", slices.Max(a.tap.ended(t, "line", 2).waits()), 0, 1000)
	},
	"a skipped or free request is not reported": func(t *testing.T, a app) {
		testkit.Equal(t, "skipped requests", a.statuses(http.MethodGet, "X-Skip", "1"), "200 200 200")
		checks, _ := a.tap.seen()
		testkit.Equal(t, "their checks", len(checks), 0)
		testkit.Equal(t, "free requests", a.statuses(http.MethodGet, "X-Cost", "0"), "200 200 200")
		a.get("/?sleep=300")
		testkit.Between(t, "the one latency", a.tap.ended(t, "default", 1).waits()[0], 295, 60_000)
	},
	"a request that passes two middlewares has one latency": func(t *testing.T, a app) {
		a.get("/users/7")
		layers, _ := a.tap.seen()
		sum := a.tap.ended(t, "default", len(layers))
		testkit.Equal(t, "latencies", len(sum.Latencies), 1)
		for _, outer := range sum.Cancelled {
			testkit.Equal(t, "an outer middleware's wait", outer.Waited, 0)
		}
	},
}

// wasQuick checks that this many requests were reported, without errors, and none as slow as its client.
func (a app) wasQuick(requests int) {
	a.t.Helper()
	sum := a.tap.reported(a.t, "default", requests)
	testkit.Between(a.t, "the latency", slices.Max(sum.Latencies), 0, 0.9*float64(slowness.Milliseconds()))
	testkit.Equal(a.t, "errors", sum.Errors, 0)
}
