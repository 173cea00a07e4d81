//go:build integration

package e2e

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const appPolicies = `
server.api_token = "` + appToken + `"
targets.api.latency.threshold = "10min"
[policies]
default = { target = "api", limits = [{ rate = "1000/s" }], overrides = { vip = "gold" } }
gold = { target = "api", limits = [{ rate = "1000/s" }] }
small = { limits = [{ rate = "2/h" }], deny = ["spam"] }
queue.limits = [{ rate = "2/3s", burst = 5, algorithm = "leaky_bucket" }]
line = { target = "api", limits = [{ rate = "2/3s", burst = 5, algorithm = "leaky_bucket" }] }
ip = { key_type = "ip", limits = [{ rate = "2/h" }] }
`

// An app is an application behind its middleware, with a daemon of its own.
type app struct {
	front
	tap       *tap
	framework string
}

// appTimeout is long enough for a busy machine, and short enough to wait out six times.
const appTimeout = 2 * time.Second

// middlewareCases is what the middleware and the client do, in every language.
var middlewareCases = map[string]func(*testing.T, app){
	"headers, and then 429": func(t *testing.T, a app) {
		r := a.get("/", "X-Plan", "small")
		testkit.Equal(t, "an answer", r.Body+" "+r.Header.Get("X-RateLimit-Remaining")+" "+r.Header.Get("RateLimit-Policy"), `ok 1 "hour";q=2;w=3600`)
		testkit.Equal(t, "the rest", a.statuses(http.MethodGet, "X-Plan", "small"), "200 429 429")
		r = a.get("/", "X-Plan", "small")
		want := `{"error":"limited","message":"Too many requests. Try again in %s s.","retry_after":%[1]s}` + "\n"
		testkit.Equal(t, "a denial", r.Body, fmt.Sprintf(want, r.Header.Get("Retry-After")))
		testkit.Equal(t, "its headers", r.Header.Get("Content-Type")+" "+r.Header.Get("X-RateLimit-Remaining"), "application/json 0")
		r = a.get("/", "X-Plan", "small", "X-API-Key", "spam")
		testkit.Equal(t, "a blocked key", r.Message+r.Header.Get("Retry-After"), "This client is blocked.")
	},
	"each request has its own cost": func(t *testing.T, a app) {
		for _, step := range [][2]string{{"0", "200 2"}, {"3", "429cost_exceeds_limit"}, {"9000000000000", "429cost_exceeds_limit"}, {"-5", "200 1"}, {"2", "429limited 1"}} {
			r := a.get("/", "X-Plan", "small", "X-Cost", step[0])
			contains(t, "a cost of "+step[0], fmt.Sprint(r.Status, r.Error, " ", r.Header.Get("X-RateLimit-Remaining")), step[1])
		}
	},
	"no key escapes its limit": func(t *testing.T, a app) {
		for _, key := range []string{"", strings.Repeat("k", 5000), strings.Repeat("k", 5001), "a\xff", "a\xfe", `"}\`} {
			testkit.Equal(t, fmt.Sprintf("the key %.9q", key), a.statuses(http.MethodGet, "X-Plan", "small", "X-API-Key", key), freshBucket)
		}
		testkit.Equal(t, "another address", a.from("127.0.0.2").statuses(http.MethodGet, "X-Plan", "small"), freshBucket)
		checks, _ := a.tap.seen()
		testkit.Equal(t, "the address", checks[0].Key, "127.0.0.1")
		testkit.Equal(t, "the long key", checks[3].Key, fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(strings.Repeat("k", 5000)))))
	},
	"bad keys and plans neither escape nor switch anything off": func(t *testing.T, a app) {
		for range 12 {
			r := a.get("/", "X-Plan", "ip", "X-API-Key", "junk")
			testkit.Equal(t, "a key that is no address", fmt.Sprint(r.Status, r.Error), "400invalid_key")
		}
		for _, plan := range slices.Repeat([]string{"platinum", "\xff", strings.Repeat("p", 5000)}, 4) {
			r := a.get("/", "X-Plan", plan)
			testkit.Equal(t, "an unknown plan has the default's limit", r.Body+" "+r.Header.Get("X-RateLimit-Limit"), "ok 1000")
		}
		testkit.Equal(t, "others", a.statuses(http.MethodGet, "X-Plan", "small"), freshBucket)
	},
	"check, peek, charge and refund": func(t *testing.T, a app) {
		for _, step := range [][2]string{
			{"peek?key=a&cost=2", "ok 2 0min"}, {"check?key=a&cost=2", "ok 0 0min"}, {"check?key=b&key=a&cost=1", "limited 0 30min"},
			{"peek?key=b&key=c&cost=1", "ok 2 0min"}, {"charge?key=a&cost=3", "ok -3 0min"}, {"refund?key=a&cost=4", "ok 1 0min"},
			{"check?key=a&cost=-1", "400 invalid_cost"},
		} {
			testkit.Equal(t, step[0], a.get("/call/"+step[0]).Body, step[1])
		}
	},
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
		handshakes, _ := a.tap.seen() // some servers pass them by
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
	"a check has the method, the path, and a template that names one route": func(t *testing.T, a app) {
		var routes []string
		for _, path := range []string{"/users/7", "/files/a%20b/c&d", "/orgs/acme/teams/7", "/no/such%3Fpage"} {
			a.get(path + "?token=secret")
			check := a.tap.lastCheck()
			testkit.Equal(t, "the request", check.Method+" "+check.Path, "GET "+path)
			lacks(t, "the check", check.Body, `\`)
			routes = append(routes, strings.Fields(check.Route)...)
		}
		testkit.Equal(t, "the templates", strings.Join(routes, " "), frameworks[a.framework].routes)
		a.do(http.MethodPost, "/upload", "x")
		testkit.Equal(t, "another method", a.tap.lastCheck().Method, http.MethodPost)
	},
	"no path escapes its limit": func(t *testing.T, a app) {
		long := "/users/" + strings.Repeat("%C3%A9/", 500)
		for i, path := range []string{long, `/users/"\<>`, "/users/%00%0A", "/users/%FF%ED%A0%80", "/users/\xff\xc3", "/users/%", "http://x/users/7"} {
			a.statuses(http.MethodGet, "X-Plan", "small", "X-API-Key", fmt.Sprint(i))
			before, _ := a.tap.seen()
			raw, _ := io.ReadAll(a.dial(fmt.Sprintf("GET %s HTTP/1.0\r\nHost: x\r\nX-Plan: small\r\nX-API-Key: %d\r\n\r\n", path, i)))
			answer := string(raw)
			if after, _ := a.tap.seen(); len(after) == len(before) && path != long {
				contains(t, fmt.Sprintf("the server's own answer to %q", path), answer, " 400 ")
				continue
			}
			contains(t, fmt.Sprintf("the answer to %.40q", path), answer, " 429 ")
			check := a.tap.lastCheck()
			if a.framework == "FastAPI" { // uvicorn routes by the whole URL, too
				check.Path = strings.TrimPrefix(check.Path, "http://x")
			}
			testkit.Equal(t, fmt.Sprintf("%.40q is printable", check.Path), regexp.MustCompile(`^/users/[ -~]+$`).MatchString(check.Path), true)
			lacks(t, "the check", check.Body, `\`)
			if path == long {
				testkit.Equal(t, "the long path", check.Path, long[:2048])
			}
		}
	},
	"a single call takes a route, and gives a tag": func(t *testing.T, a app) {
		answer, check := a.get("/tag").Body, a.tap.lastCheck()
		testkit.Equal(t, "the route", check.Method+" "+check.Path+" "+check.Route, "PUT /%C3%A9 /{name}")
		testkit.Equal(t, answer+" has a tag", isTag(strings.TrimPrefix(answer, "ok ")), true)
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
	"a connection that the daemon has closed costs no check": func(t *testing.T, a app) {
		for _, want := range []int{200, 200, 429, 429, 429} {
			testkit.Equal(t, "status", a.get("/", "X-Plan", "small").Status, want)
			a.tap.CloseClientConnections()
			time.Sleep(300 * time.Millisecond)
		}
	},
	"a dead daemon fails open": func(t *testing.T, a app) {
		a.get("/")
		a.tap.Close()
		for range 4 {
			testkit.Equal(t, "statuses", a.statuses(http.MethodGet, "X-Plan", "small"), "200 200 200")
		}
	},
	"a silent daemon is asked once, then hardly at all, and then again": func(t *testing.T, a app) {
		a.tap.silent.Store(true)
		ask := func(key string) (checks int) {
			r := a.get("/", "X-API-Key", key)
			testkit.Equal(t, "an unchecked answer", r.Body+r.Header.Get("X-RateLimit-Limit"), "ok")
			all, _ := a.tap.seen()
			return len(slices.DeleteFunc(all, func(c tappedCall) bool { return c.Key != key }))
		}
		testkit.Equal(t, "checks for one request", ask("first"), 1)
		var failing sync.WaitGroup
		for range 10 { // five failures open a breaker, and each of two workers has its own
			failing.Go(func() { ask("next") })
		}
		failing.Wait()
		asked := 0
		for range 40 {
			asked = ask("last")
		}
		testkit.Between(t, "of 40 more, the requests that waited", asked, 0, 9)
		a.tap.silent.Store(false)
		testkit.Eventually(t, "limits apply again", func() bool { return a.statuses(http.MethodGet, "X-Plan", "small") == "429 429 429" })
	},
}

var isTag = regexp.MustCompile(`^[0-9a-f]{8}\.[0-9a-f]{6}$`).MatchString

// hold makes a request whose handler works until it is released.
func (a app) hold() (conn net.Conn, release func()) {
	file := filepath.Join(a.t.TempDir(), "released")
	return a.dial("GET /hold?until=" + url.QueryEscape(file) + " HTTP/1.1\r\nHost: x\r\n\r\n"), func() { writeFile(a.t, file, "") }
}

// wasQuick holds that so many requests were reported, without errors, and none as slow as its client.
func (a app) wasQuick(requests int) {
	a.t.Helper()
	sum := a.tap.reported(a.t, "default", requests)
	testkit.Between(a.t, "the latency", slices.Max(sum.Latencies), 0, 0.9*float64(slowness.Milliseconds()))
	testkit.Equal(a.t, "errors", sum.Errors, 0)
}

func TestIntegrationEveryMiddlewareBehavesAlike(t *testing.T) {
	for name := range frameworks {
		for what, test := range middlewareCases {
			t.Run(name+"/"+what, func(t *testing.T) {
				t.Parallel()
				tp := startTap(t, start(t, appPolicies))
				test(t, app{startApp(t, name, tp.URL, appTimeout), tp, name})
			})
		}
	}
}

func TestIntegrationEveryMiddlewareWorksWithADaemonThatKnowsNoRoutes(t *testing.T) {
	binary, err := testbed.BuildFrom(strings.TrimSpace(succeeds(t, nil, root+"scripts/released", "6bfc939")), t.TempDir())
	testkit.OK(t, err)
	for name := range frameworks {
		t.Run(name+"/from the start", func(t *testing.T) {
			t.Parallel()
			tp := startTap(t, start(t, appPolicies))
			tp.old.Store(relayTo(t, startBinary(t, binary, appPolicies).URL))
			a := app{startApp(t, name, tp.URL, appTimeout), tp, name}
			testkit.Equal(t, "limits", a.statuses(http.MethodGet, "X-Plan", "small"), freshBucket)
			testkit.Equal(t, "limits", a.statuses(http.MethodGet, "X-Plan", "small"), "429 429 429")
			checks, _ := tp.seen()
			const processes = 2
			testkit.Between(t, "checks", len(checks), 6+1, 6+processes)
			testkit.Equal(t, "a single call", a.get("/tag").Body, "ok ")
			testkit.Equal(t, "tags", len(tp.ended(t, "default", 1).Tags), 0)
		})
		t.Run(name+"/while a request is in flight", func(t *testing.T) {
			t.Parallel()
			tp, old := startTap(t, start(t, appPolicies)), startBinary(t, binary, appPolicies)
			a := app{startApp(t, name, tp.URL, appTimeout), tp, name}
			conn, release := a.hold()
			tp.heartbeats(t, 1)
			conn.Close()
			tp.old.Store(relayTo(t, old.URL))
			testkit.Eventually(t, "the heartbeats stop", func() bool {
				_, before := tp.seen()
				time.Sleep(500 * time.Millisecond)
				_, after := tp.seen()
				return len(after) == len(before)
			})
			release()
			testkit.Eventually(t, "the old daemon has the cancelled request as a latency", func() bool {
				return old.metric("signal", `signal="latency"`) > 0.2
			})
		})
	}
}

func TestIntegrationMiddlewareAloneProtectsAnApplication(t *testing.T) {
	for name, f := range frameworks {
		t.Run(name, func(t *testing.T) {
			d := start(t, shippedConfig(t), "ADAPTIVED_API_TOKEN="+appToken)
			twin := startApp(t, name, "http://"+freeAddress(t), 0) // with no daemon, so it soon makes no checks
			nominal := float64(f.workers) / appWork.Seconds()
			holdsAnOverload(t, startApp(t, name, d.URL, 0).url+"/work", nominal, gaugeOf(t, twin.url+"/work", f.workers), f.goodput)
		})
	}
}

// clientTestEnv starts the daemons that a client's own tests call.
func clientTestEnv(t *testing.T) []string {
	certificate := testkit.SelfSigned(t, "localhost")
	secure := start(t, fmt.Sprintf("server.tls_cert = %q\nserver.tls_key = %q\n", certificate.File, certificate.KeyFile)+appPolicies)
	return []string{
		"ADAPTIVED_URL=" + start(t, appPolicies).URL, "ADAPTIVED_API_TOKEN=" + appToken,
		"TLS_URL=" + strings.Replace(secure.URL, "http://127.0.0.1", "https://localhost", 1), "TLS_CA=" + certificate.File,
	}
}
