//go:build integration

package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// checkCases are about the check, its answer, and a daemon that gives none.
var checkCases = cases{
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
	"the application writes its own refusal, and its handler reads the decision": func(t *testing.T, a app) {
		for _, want := range []string{"200 ok 1", "200 ok 0", "418 own limited"} {
			r := a.get("/decision", "X-Plan", "small", "X-Refusal", "own")
			testkit.Equal(t, "an answer", fmt.Sprint(r.Status, " ", r.Body), want)
			testkit.Equal(t, "its limit", r.Header.Get("X-RateLimit-Limit"), "2")
			testkit.Equal(t, "it has Retry-After", r.Header.Get("Retry-After") != "", r.Status != http.StatusOK)
		}
		testkit.Equal(t, "a skipped request", a.get("/decision", "X-Plan", "small", "X-Skip", "1").Body, "none")
		a.tap.Close()
		testkit.Equal(t, "an unchecked request", a.get("/decision", "X-Plan", "small").Body, "none")
	},
	"requests made together each get their own answer": togetherCase,
}

// togetherCase gives a middleware the chance to gather checks into batches.
func togetherCase(t *testing.T, a app) {
	const keys, each = 6, 4
	answers := together(keys*each+keys, func(i int) string {
		headers := []string{"X-Plan", "small", "X-API-Key", fmt.Sprint("key", i%keys)}
		if i >= keys*each {
			headers[1] = []string{"ip", "platinum"}[i%2]
		}
		r := a.get("/", headers...)
		if headers[1] != "small" {
			return fmt.Sprint(headers[1], " ", r.Status, r.Error, r.Header.Get("X-RateLimit-Limit"))
		}
		return fmt.Sprint(headers[3], " ", r.Status, " ", r.Header.Get("X-RateLimit-Remaining"), " ", r.Header.Get("Retry-After") != "")
	})
	want := map[string]int{"ip 400invalid_key": keys / 2, "platinum 2001000": keys / 2}
	for key := range keys {
		want[fmt.Sprintf("key%d 200 1 false", key)] = 1
		want[fmt.Sprintf("key%d 200 0 false", key)] = 1
		want[fmt.Sprintf("key%d 429 0 true", key)] = each - 2
	}
	testkit.Equal(t, "the answers", fmt.Sprint(answers), fmt.Sprint(want))
}
