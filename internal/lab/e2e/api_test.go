package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestTheAnswerAndItsHeaders(t *testing.T) {
	t.Parallel()
	const config = `
server.headers = ["x-ratelimit", "ietf", "ietf-06"]
[policies."fr\"ee"]
limits = [{ name = "h\"é", rate = "2/h" }, { name = "day", rate = "1000/day", algorithm = "sliding_window" }]
`
	for source, store := range map[string]string{"memory": "", "redis": redisAt(testkit.Redis(t).URL())} {
		d, before := start(t, config+store), time.Now().Unix()
		r := d.post("/check", `{"key":"user:42","policy":"fr\"ee"}`, "Content-Type", "multipart/form-data; boundary=x")
		testkit.Equal(t, "body", r.Body, `{"allowed":true,"reason":"ok","policy":"fr\"ee","limit":2,"remaining":1,`+
			`"reset_ms":1800000,"retry_after_ms":0,"delay_ms":0,"scale":1,"source":"`+source+`"}`+"\n")
		for name, want := range map[string]string{
			"X-RateLimit-Limit": "2", "X-RateLimit-Remaining": "1", "Retry-After": "",
			"RateLimit": `"h\"%c3%a9";r=1;t=1800`, "RateLimit-Policy": `"h\"%c3%a9";q=2;w=3600,"day";q=1000;w=86400`,
			"RateLimit-Limit": "2", "RateLimit-Remaining": "1", "RateLimit-Reset": "1800",
		} {
			testkit.Equal(t, name, r.Header.Get(name), want)
		}
		reset, _ := strconv.ParseInt(r.Header.Get("X-RateLimit-Reset"), 10, 64)
		testkit.Between(t, "X-RateLimit-Reset", reset, before+1800, time.Now().Unix()+1801)

		d.check(`fr"ee`, "user:42")
		denied := d.check(`fr"ee`, "user:42")
		testkit.Equal(t, "status", denied.Status, http.StatusTooManyRequests)
		testkit.Equal(t, "Retry-After", denied.Header.Get("Retry-After"), fmt.Sprint((denied.RetryAfterMS+999)/1000))
		testkit.Between(t, "retry_after_ms", denied.RetryAfterMS, 1_500_000, 1_800_000)
		never := d.post("/check", `{"key":"k","policy":"fr\"ee","cost":3}`)
		testkit.Equal(t, "a cost that never fits", never.Reason+never.Header.Get("Retry-After"), "cost_exceeds_limit")

		testkit.Equal(t, "after a refund", d.post("/refund", `{"key":"user:42","policy":"fr\"ee"}`).Remaining, 1)
		testkit.Equal(t, "allowed again at once", d.check(`fr"ee`, "user:42").Allowed, true)
		testkit.Equal(t, "checks counted as ok", d.metric("checks_total", `reason="ok"`, source), 3)
	}
}

func TestAnAllowedCheckWithARouteHasATag(t *testing.T) {
	t.Parallel()
	d := start(t, "[targets.api]\n[policies]\ndefault = { target = 'api', limits = [{ rate = '9/366d' }] }\nalone.limits = [{ rate = '9/s' }]")
	tagged := regexp.MustCompile(`"source":"memory","tag":"[0-9a-f]{8}\.[0-9a-f]{6}"}\n$`)
	for _, c := range []struct {
		path, body string
		status     int
		tag        bool
	}{
		{"/check", `{"key":"k","method":"GET","path":"/a"}`, 200, true},
		{"/check", `{"key":"k"}`, 200, false},
		{"/check", `{"checks":[{"key":"k"}],"route":"/users/{id}"}`, 200, true},
		{"/check", `{"key":"k","path":"/` + strings.Repeat("é", 20_000) + `"}`, 200, true},
		{"/check", `{"key":"k","path":"/a","peek":true}`, 200, false},
		{"/check", `{"key":"k","path":"/a","cost":9}`, 429, false},
		{"/check", `{"key":"k","path":"/a","policy":"alone"}`, 200, false},
		{"/charge", `{"key":"k","method":"GET","path":"/a"}`, 200, false},
		{"/refund", `{"key":"k","method":"GET","path":"/a"}`, 200, false},
	} {
		r, what := d.post(c.path, c.body), fmt.Sprintf("%s %.60s", c.path, c.body)
		testkit.Equal(t, what, r.Status, c.status)
		testkit.Equal(t, "a tag for "+what, tagged.MatchString(r.Body), c.tag)
	}
}

func TestBadInputIsNamedAndChargesNothing(t *testing.T) {
	t.Parallel()
	d := start(t, "policies.default.limits = [{ rate = '10/366d' }]\n[targets.api]")
	pad := func(body string, size int) string { return body + strings.Repeat(" ", size-len(body)) }
	for _, c := range []struct {
		method, path, body string
		status             int
		code               string
	}{
		{"POST", "/check", `{"key":"k"`, 400, "invalid_json"},
		{"POST", "/check", `{"key":"k","cost":-1}`, 400, "invalid_cost"},
		{"POST", "/check", `{"key":"k","costs":1}`, 400, "unknown_field"},
		{"POST", "/check", `{"checks":[{"key":"k"},{"key":"k","policy":"nope"}]}`, 400, "unknown_policy"},
		{"POST", "/check", pad(`{"key":"other"}`, 64<<10), 200, ""},
		{"POST", "/check", pad(`{"key":"k"}`, 64<<10+1), 413, "body_too_large"},
		{"POST", "/report", pad(`{"target":"api"}`, 1<<20), 204, ""},
		{"POST", "/report", pad(`{"target":"api"}`, 1<<20+1), 413, "body_too_large"},
		{"POST", "/report", `{"target":"apu"}`, 400, "unknown_target"},
		{"POST", "/refund", `{"key":"k","peek":true}`, 400, "unknown_field"},
		{"GET", "/check", "", 405, "method_not_allowed"},
		{"GET", "/nothing", "", 404, "not_found"},
		{"GET", "/auth/nope", "", 404, "unknown_policy"},
		{"POST", "/admin/reset", `{"key":"k"}`, 403, "admin_disabled"},
	} {
		r := d.do(c.method, c.path, c.body)
		testkit.Equal(t, fmt.Sprintf("%s %.40s", c.path, c.body), fmt.Sprint(r.Status, r.Error, r.Message != ""), fmt.Sprint(c.status, c.code, c.code != ""))
	}
	testkit.Equal(t, "long headers", d.post("/check", `{"key":"k"}`, "Cookie", strings.Repeat("c", 17<<10)).Status, 431)
	testkit.Equal(t, "remaining", d.peek("default", "k").Remaining, 10)
}

func TestSlowAndSilentConnectionsAreClosed(t *testing.T) {
	t.Parallel()
	d := start(t, "")
	silent, slow := dial(t, d.URL), dial(t, d.URL)
	fmt.Fprint(slow, "POST /check HTTP/1.1\r\nHost: x\r\nContent-Length: 20\r\n\r\n{\"key\":\"secret")
	for _, conn := range []net.Conn{silent, slow} {
		answer, err := io.ReadAll(conn)
		testkit.OK(t, err)
		if conn == slow {
			contains(t, "the answer", string(answer), "408")
		}
	}
	lacks(t, "the log", d.Output(), "secret")
}

func TestTokensAndSecrets(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t)
	d := start(t, "server.api_token = 'overridden'\nserver.log_level = 'debug'\n"+redisAt(server.URL()), "ADAPTIVED_API_TOKEN=api-secret", "ADAPTIVED_ADMIN_TOKEN=admin-secret")
	const body = `{"key":"key-secret"}`
	for _, path := range []string{"/check", "/refund", "/report", "/auth/default", "/admin/reset"} {
		for _, token := range []string{"", "overridden", "api-secre"} {
			testkit.Equal(t, path+" with "+token, d.post(path, body, "Authorization", "Bearer "+token).Status, http.StatusUnauthorized)
		}
	}
	testkit.Equal(t, "as a bearer", d.post("/check", body, "Authorization", "bearer api-secret").Status, http.StatusOK)
	testkit.Equal(t, "beside a client's own", d.post("/check", body, "Authorization", "Bearer x", "X-Adaptived-Token", "api-secret").Status, http.StatusOK)
	lacks(t, "Redis", fmt.Sprint(server.Client.Keys(t.Context(), "*").Val()), "secret")
	testkit.Equal(t, "the API token on /admin", d.post("/admin/reset", body, "X-Adaptived-Token", "api-secret").Status, http.StatusUnauthorized)
	testkit.Equal(t, "after a reset", d.post("/admin/reset", body, "X-Adaptived-Token", "admin-secret").Remaining, 200)
	for _, path := range []string{"/", "/status", "/metrics", "/healthz", "/readyz"} {
		r := d.do(http.MethodGet, path, "")
		testkit.Equal(t, path, r.Status, http.StatusOK)
		lacks(t, path, r.Body, "secret")
	}
	lacks(t, "the log", d.Output(), "secret")
}

func TestAuth(t *testing.T) {
	t.Parallel()
	d := start(t, `
[policies]
address = { limits = [{ rate = "1/h" }] }
header = { limits = [{ rate = "1/h" }], key_header = "X-API-Key", exempt = ["192.*"] }
queue = { limits = [{ rate = "1/s", burst = 5, algorithm = "leaky_bucket" }] }`)
	status := func(path string, headers ...string) int { return d.do(http.MethodPatch, path, "", headers...).Status }
	from := func(hops string) []string { return []string{"X-Forwarded-For", hops} }
	allowed := d.do(http.MethodGet, "/auth/address", "", from("2001:db8::1")...)
	testkit.Equal(t, "an allowed request", fmt.Sprint(allowed.Status, allowed.Body, allowed.Header.Get("X-RateLimit-Limit")), "2001")
	denied := d.do(http.MethodGet, "/auth/address/../queue?cost=0&peek=true&deny_status=200", "", from("203.0.113.9, 2001:db8::2, 127.0.0.9")...)
	testkit.Equal(t, "the same /64, whatever it adds", denied.Status, http.StatusTooManyRequests)
	contains(t, "the denial", denied.Body, `{"error":"limited","message":"Too many requests. Try again in `)
	contains(t, "the denial", denied.Body, `"retry_after":`+denied.Header.Get("Retry-After"))
	testkit.Equal(t, "for nginx", status("/auth/address?deny_status=403", from("2001:db8::1")...), http.StatusForbidden)

	long := strings.Repeat("k", 5000)
	for i, want := range []int{http.StatusOK, http.StatusTooManyRequests} {
		testkit.Equal(t, fmt.Sprint("a long key, try ", i), status("/auth/header", "x-api-key", long), want)
		testkit.Equal(t, fmt.Sprint("a key that looks like an address, try ", i), status("/auth/header", "X-API-Key", "198.51.100.1"), want)
		testkit.Equal(t, fmt.Sprint("that address without a key, try ", i), status("/auth/header", from("198.51.100.1")...), want)
		testkit.Equal(t, fmt.Sprint("an address that looks like an exempt key, try ", i), status("/auth/header", from("192.0.2.1")...), want)
	}

	began := time.Now()
	for range 3 {
		testkit.Equal(t, "queued", status("/auth/queue"), http.StatusOK)
	}
	testkit.Between(t, "three turns of a leaky bucket", time.Since(began), 1990*time.Millisecond, time.Hour)

	untrusting := start(t, "server.trusted_proxies = []\npolicies.p.limits = [{ rate = '1/h' }]")
	untrusting.do(http.MethodGet, "/auth/p", "", from("192.0.2.1")...)
	testkit.Equal(t, "a header from an untrusted peer", untrusting.do(http.MethodGet, "/auth/p", "", from("192.0.2.2")...).Status, http.StatusTooManyRequests)
}

func TestSIGTERMFinishesChecksInFlight(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t)
	d := start(t, redisAt(server.URL()))
	idle, busy := dial(t, d.URL), dial(t, d.URL)
	fmt.Fprint(idle, "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
	server.Signal(syscall.SIGSTOP)
	fmt.Fprint(busy, "POST /check HTTP/1.1\r\nHost: x\r\nContent-Length: 11\r\nExpect: 100-continue\r\n\r\n")
	answers := bufio.NewReader(busy)
	goAhead, err := http.ReadResponse(answers, nil) // so the daemon has the request
	testkit.OK(t, err)
	goAhead.Body.Close()
	fmt.Fprint(busy, `{"key":"k"}`)

	d.Signal(syscall.SIGTERM)
	testkit.Eventually(t, "the listener closes", func() bool {
		d.HTTP.CloseIdleConnections()
		_, err := d.Do(t.Context(), http.MethodGet, "/readyz", "")
		return err != nil
	})
	server.Signal(syscall.SIGCONT)
	answer, err := io.ReadAll(answers)
	testkit.OK(t, err)
	contains(t, "the answer", string(answer), `"allowed":true`)
	testkit.OK(t, d.Wait())
	testkit.Equal(t, "daemons left in Redis", server.Client.ZCard(t.Context(), "adaptived:1:fleet").Val(), 0)
}
