//go:build integration

package e2e

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// startEcho starts a service whose path says how it answers, and counts its requests.
func startEcho(t *testing.T) (url string, served *atomic.Int64) {
	served = new(atomic.Int64)
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		served.Add(1)
		body, _ := io.ReadAll(r.Body)
		switch r.URL.Path {
		case "/private":
			w.WriteHeader(http.StatusForbidden)
		case "/wrong":
			w.WriteHeader(http.StatusUnauthorized)
		case "/broken":
			w.WriteHeader(http.StatusInternalServerError)
		case "/crash":
			panic(http.ErrAbortHandler)
		case "/hang":
			<-r.Context().Done()
		case "/download":
			_ = http.NewResponseController(w).Flush() // on failure the client's assertion fails
			time.Sleep(slowness)
		case "/socket":
			echoSocket(w, r)
			return
		case "/headers":
			fmt.Fprintf(w, "%s|%s|%d|%s", r.Host, r.Header.Get("X-Forwarded-For"), len(r.Header.Get("Cookie")), r.Header.Get("X-Adaptived-Token"))
			return
		}
		fmt.Fprintf(w, "%s %s %s", r.Method, r.URL.RequestURI(), body)
	}))
	t.Cleanup(service.Close)
	return service.URL, served
}

func echoSocket(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") != "websocket" || !strings.EqualFold(r.Header.Get("Connection"), "upgrade") {
		w.WriteHeader(http.StatusUpgradeRequired)
		return
	}
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n")
	line, _ := buffered.ReadString('\n')
	fmt.Fprint(conn, line)
}

// chat opens a WebSocket, waits, and has one line echoed.
func (p proxy) chat(wait time.Duration) {
	p.t.Helper()
	conn := p.dial("GET /socket HTTP/1.1\r\nHost: x\r\nX-API-Key: k\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n")
	defer conn.Close()
	buffered := bufio.NewReader(conn)
	resp, err := http.ReadResponse(buffered, nil) //nolint:bodyclose // it has none
	testkit.OK(p.t, err)
	testkit.Equal(p.t, "the handshake", resp.StatusCode, http.StatusSwitchingProtocols)
	time.Sleep(wait)
	fmt.Fprintln(conn, "hello")
	line, _ := buffered.ReadString('\n')
	testkit.Equal(p.t, "the echo", line, "hello\n")
}

func keyedBy(header string) string {
	return fmt.Sprintf("policies.default = { key_header = %q, limits = [{ rate = '2/h' }] }\n", header)
}

func TestIntegrationProxies(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		service, served := startEcho(t)
		d := start(t, keyedBy("X-API-Key"))
		p := startProxy(t, name, d, service)
		send := func(path string, headers ...string) testbed.Response {
			return p.do(http.MethodPost, path, "payload", headers...)
		}

		allowed := send("/a?b=c", "X-API-Key", "k")
		testkit.Equal(t, "an allowed request", allowed.Body, "POST /a?b=c payload")
		testkit.Equal(t, "its headers", allowed.Header.Get("X-RateLimit-Remaining")+allowed.Header.Get("RateLimit"), `1"hour";r=1;t=1800`)
		testkit.Equal(t, "the service's own 403", send("/private", "X-API-Key", "k").Status, http.StatusForbidden)

		before := served.Load()
		denied := send("/page.html?deny_status=403", "X-API-Key", "k")
		testkit.Equal(t, "a denial", fmt.Sprint(denied.Status, denied.Error, denied.Header.Get("X-RateLimit-Limit")), "429limited2")
		contains(t, "its body", denied.Body, `"retry_after":`+denied.Header.Get("Retry-After")+"}")
		testkit.Equal(t, "denied requests that reached the service", served.Load()-before, 0)
		for i, want := range []int{200, 200, 429} {
			testkit.Equal(t, "with a forged address", send("/", "X-Forwarded-For", fmt.Sprint("192.0.2.", i)).Status, want)
		}
		d.awaitLogTimes("share one bucket", 1)
		before = served.Load()
		testkit.Equal(t, "a service that fails", send("/crash", "X-API-Key", "other").Status, http.StatusBadGateway)
		testkit.Equal(t, "times that it was tried", served.Load()-before, 1)
		for _, body := range []string{"{http.request.host} {env.PATH}", strings.Repeat("x", 300_000)} {
			testkit.Equal(t, "a body arrives whole", p.do(http.MethodPut, "/", body, "X-API-Key", "bodies").Body == "PUT / "+body, true)
		}

		d.Signal(syscall.SIGSTOP)
		testkit.Equal(t, "with the daemon frozen", send("/a?b=c", "X-API-Key", "k").Body, "POST /a?b=c payload")
		d.Kill()
		testkit.Equal(t, "with the daemon down", send("/a?b=c", "X-API-Key", "k").Body, "POST /a?b=c payload")
		testkit.Equal(t, "and an OPTIONS", p.do(http.MethodOptions, "/", "").Body, "OPTIONS / ")
	})
}

func TestIntegrationProxiesPassOnWhatAServiceNeeds(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		p := startProxy(t, name, start(t, readFile(t, root+"config.toml")), service)
		p.chat(0)
		r := p.get("/headers")
		testkit.Equal(t, "host, address, cookies and token", r.Body, strings.TrimPrefix(p.url, "http://")+"|127.0.0.1|0|")
		testkit.Equal(t, "the ticket that the client sees", r.Header.Get("X-Adaptived-Ticket"), "")

		// Go joins no cookies, and nginx takes 8 KB in each.
		cookie := "c=" + strings.Repeat("x", 5998)
		r = p.get("/headers", "Cookie", cookie, "Cookie", cookie, "Cookie", cookie)
		testkit.Equal(t, "with 18 KB of cookies", fmt.Sprint(r.Status, " ", r.Header.Get("X-RateLimit-Limit")), "200 200")
		contains(t, "what the service got", r.Body, "|6000|")
	})
}

func TestIntegrationProxiesSendOnlyTheHeadersThatAreOn(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		for families, want := range map[string]string{"": "", "'ietf'": "Ratelimit Ratelimit-Policy", "'ietf-06'": "Ratelimit-Limit Ratelimit-Remaining Ratelimit-Reset"} {
			var names []string
			for header, values := range startProxy(t, name, start(t, "server.headers = ["+families+"]"), service).get("/").Header {
				lacks(t, header, values[0], "{")
				if strings.Contains(header, "Ratelimit") {
					names = append(names, header)
				}
			}
			slices.Sort(names)
			testkit.Equal(t, "with "+families, strings.Join(names, " "), want)
		}
	})
}

func TestIntegrationAnyHeaderCanBeTheKey(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		for _, header := range []string{"Authorization", "X-Tenant", "Cookie"} {
			p := startProxy(t, name, start(t, keyedBy(header)), service)
			for client := range 6 {
				testkit.Equal(t, header, p.statuses(http.MethodGet, header, fmt.Sprint("id=", client)), freshBucket)
			}
		}
	})
}

func TestIntegrationAPreflightSpendsNoQuotaAndIsLimited(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		cors := []string{"Origin", "https://app.example.com", "Access-Control-Request-Method", "POST"}
		for _, config := range []string{keyedBy("X-API-Key"), "policies.default = { key_type = 'ip', limits = [{ rate = '2/h' }] }"} {
			p := startProxy(t, name, start(t, config), service)
			testkit.Equal(t, "preflights", p.statuses(http.MethodOptions, cors...), freshBucket)
			testkit.Equal(t, "requests that pose as one", p.statuses(http.MethodPost, append(cors, "X-Forwarded-Method", "OPTIONS")...), freshBucket)
			testkit.Equal(t, "a plain OPTIONS after them", p.do(http.MethodOptions, "/", "").Status, http.StatusTooManyRequests)
		}
	})
}

func TestIntegrationABrowserCanReadADenial(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Access-Control-Allow-Origin", "*")
			w.Header().Set("Access-Control-Allow-Headers", "X-API-Key")
			w.Header().Set("Access-Control-Max-Age", "600")
		}))
		t.Cleanup(service.Close)
		site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, `<body><p></p><script>(async () => {
				for (let i = 0; i < 3; i++) document.querySelector('p').append(await fetch(location.hash.slice(1), { headers: { 'X-API-Key': 'k' } })
					.then((r) => r.status + ' ' + (r.headers.get('Retry-After') > 0) + ', ', () => 'blocked'));
			})()</script>`)
		}))
		t.Cleanup(site.Close)
		p := startProxy(t, name, start(t, keyedBy("X-API-Key")), service.URL, turnOn("Access-Control|adaptived_origin"), replacing("https://app.example.com", site.URL))
		contains(t, "what the page saw", render(t, site.URL+"/#"+p.url), "200 false, 200 false, 429 true")
	})
}

func TestIntegrationBehindALoadBalancerEachClientHasABucket(t *testing.T) {
	const balancer = "127.0.0.9"
	eachProxy(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		config := "server.trusted_proxies = ['127.0.0.1', '" + balancer + "']\n" + keyedBy("X-API-Key")
		d := start(t, config)
		p := startProxy(t, name, d, service, turnOn("real_ip|trusted_proxies"), replacing("10.0.0.0/8", balancer))
		for client := range 3 {
			testkit.Equal(t, "a client", p.from(balancer).statuses(http.MethodGet, "X-Forwarded-For", fmt.Sprint("192.0.2.", client)), freshBucket)
		}
		lacks(t, "the log", d.Output(), "one bucket")
		testkit.Equal(t, "one that forges a hop", p.from(balancer).get("/", "X-Forwarded-For", "203.0.113.1, 192.0.2.0").Status, http.StatusTooManyRequests)
		testkit.Equal(t, "one that goes round", p.from("127.0.0.8").statuses(http.MethodGet, "X-Forwarded-For", "192.0.2.0"), freshBucket)

		config = "server.forwarding_header = 'Forwarded'\n" + config
		p = startProxy(t, name, start(t, config), service)
		testkit.Equal(t, "a client, by Forwarded", p.from("127.0.0.8").statuses(http.MethodGet), freshBucket)
		testkit.Equal(t, "which it cannot forge", p.from("127.0.0.8").get("/", "Forwarded", "for=192.0.2.1").Status, http.StatusTooManyRequests)
		p = startProxy(t, name, start(t, config), service, replacing(
			`'for="$remote_addr"'`, `'$http_forwarded, for="$remote_addr"'`, `Forwarded "for=`, `Forwarded "{http.request.header.Forwarded}, for=`))
		for client := range 3 {
			testkit.Equal(t, "a client of a balancer that sends Forwarded", p.from(balancer).statuses(http.MethodGet, "Forwarded", fmt.Sprint("for=192.0.2.", client)), freshBucket)
		}
	})
}

func TestIntegrationProxiesFailOpenBehindABalancerWithNoDaemon(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		var answer, asked atomic.Int64
		balancer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			asked.Add(1)
			http.Error(w, "no healthy upstream", int(answer.Load()))
		}))
		t.Cleanup(balancer.Close)
		service, served := startEcho(t)
		p := startProxy(t, name, start(t, ""), service, replacing("127.0.0.1:8080", balancer.Listener.Addr().String()))
		for _, status := range []int64{http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout} {
			answer.Store(status)
			testkit.Equal(t, fmt.Sprint("after a ", status), p.do(http.MethodPost, "/a?b=c", "payload").Body, "POST /a?b=c payload")
			testkit.Equal(t, "and an OPTIONS", p.do(http.MethodOptions, "/", "").Body, "OPTIONS / ")
			testkit.Equal(t, "a service that fails", p.do(http.MethodPost, "/crash", "payload").Status, http.StatusBadGateway)
		}
		testkit.Equal(t, "checks, and requests that were served", fmt.Sprint(asked.Load(), served.Load()), "9 9")
		answer.Store(http.StatusUnauthorized)
		testkit.Equal(t, "a wrong token is no outage", p.get("/").Status, http.StatusUnauthorized)
	})
}

func TestIntegrationAProxysDenialIsTheDaemons(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		service, _ := startEcho(t)
		policy := "policies.default = { key_header = 'X-API-Key', deny = ['spam'], on_outage = 'deny', limits = [{ rate = '1/h' }] }\nroutes.'/expensive'.cost = 2\n"
		store := testkit.Redis(t)
		p := startProxy(t, name, start(t, policy+redisAt(store.URL())), service)
		denial := func(key string) string {
			r := p.get("/", "X-API-Key", key)
			return strings.ReplaceAll(r.Body, cmp.Or(r.Header.Get("Retry-After"), "none"), "N")
		}
		p.get("/", "X-API-Key", "k")
		testkit.Equal(t, "over a limit", denial("k"), `{"error":"limited","message":"Too many requests. Try again in N s.","retry_after":N}`+"\n")
		testkit.Equal(t, "blocked", denial("spam"), `{"error":"blocked","message":"This client is blocked.","retry_after":0}`+"\n")
		testkit.Equal(t, "too expensive", p.get("/expensive").Body, `{"error":"cost_exceeds_limit","message":"This request costs more than the limit allows.","retry_after":0}`+"\n")
		store.Kill()
		testkit.Equal(t, "in an outage", denial("j"), `{"error":"store_unavailable","message":"The service is busy. Try again in N s.","retry_after":N}`+"\n")
	})
}
