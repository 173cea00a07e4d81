package httpapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const withRules = `
server.admin_token = "admin"
targets.api.latency.threshold = "1s"
[routes]
"GET /health" = { skip = true }
"/free" = { cost = 0 }
"POST /login" = { policy = "login" }
"/reports/{id}" = { cost = 4 }
"/signup" = { policy = "ip" }
[policies]
default = { target = "api", key_header = "X-API-Key", deny = ["spam"], limits = [{ rate = "10/366d" }] }
login.limits = [{ rate = "2/366d" }]
ip = { key_type = "ip", limits = [{ rate = "1/366d" }] }
`

// brief gives an answer's reason or error, its policy and what remains, and says whether it has a tag or is free.
func (c *caller) brief(path, body string) string {
	c.t.Helper()
	var a struct {
		Reason, Error, Policy, Tag string
		Remaining                  int
		Free                       bool
	}
	testkit.OK(c.t, json.Unmarshal([]byte(c.ask(post(path, body)).body), &a))
	if a.Error != "" {
		return a.Error
	}
	return fmt.Sprint(a.Reason, " ", a.Policy, " ", a.Remaining, map[bool]string{true: " tagged"}[a.Tag != ""], map[bool]string{true: " free"}[a.Free])
}

// play takes steps of a route, the members of a body, and the brief answer.
func (c *caller) play(steps [][3]string) {
	c.t.Helper()
	for i, step := range steps {
		testkit.Equal(c.t, fmt.Sprint(i, " ", step[0], " ", step[1]), c.brief(step[0], "{"+step[1]+"}"), step[2])
	}
}

func TestRouteRulesInChecks(t *testing.T) {
	startRig(t, withRules).dial().play([][3]string{
		{"/check", `"key":"a","method":"GET","path":"/health"`, "exempt default 10 free"},
		{"/check", `"key":"spam","method":"GET","path":"/health","cost":99`, "exempt default 10 free"},
		{"/check", `"key":"junk","policy":"ip","method":"GET","path":"/health"`, "exempt ip 1 free"},
		{"/check", `"key":"a","policy":"none","method":"GET","path":"/health"`, "unknown_policy"},
		{"/check", `"key":"a","method":"GET","path":"/health/"`, "ok default 9 tagged"},
		{"/check", `"key":"a","path":"/free"`, "ok default 9 free"},
		{"/check", `"key":"spam","path":"/free"`, "blocked default 0"},
		{"/check", `"key":"a","cost":0`, "ok default 9 free"},

		{"/check", `"key":"b","path":"/reports/1"`, "ok default 6 tagged"},
		{"/check", `"key":"b","path":"/reports/1","cost":1`, "ok default 5 tagged"},
		{"/charge", `"key":"b","path":"/REPORTS/1/"`, "ok default 1"},
		{"/check", `"key":"b","path":"/reports/1","peek":true`, "limited default 1"},
		{"/refund", `"key":"b","path":"/reports/1"`, "ok default 5"},

		{"/check", `"key":"c","method":"POST","path":"/login"`, "ok login 1 tagged"},
		{"/check", `"checks":[{"key":"all"},{"key":"c"}],"method":"POST","path":"//Login/"`, "ok login 0 tagged"},
		{"/check", `"key":"c","method":"POST","path":"/x/../%6cogin?a"`, "limited login 0"},
		{"/check", `"key":"c","method":"POST","path":"/` + strings.Repeat("./", 2000) + `login"`, "cost_exceeds_limit login 0"}, // it meets every rule
		{"/check", `"key":"c","path":"/signup"`, "invalid_key"},
		{"/check", `"key":"c","method":"GET","path":"/login"`, "ok default 7 tagged"},
		{"/check", `"key":"d","policy":"login","method":"POST","path":"/login"`, "ok login 1"},

		{"/check", `"key":"e","cost":10,"preflight":true`, "ok default 0"},
		{"/check", `"key":"e","preflight":true`, "limited default 0"},
		{"/check", `"key":"e"`, "ok default 9"},
	})
}

func TestRouteRulesAtAuth(t *testing.T) {
	c := startRig(t, "server.access_logs = true\n"+withRules).dial()
	for _, step := range [][2]string{
		{"GET /health a", "200 10"},
		{"GET /reports/1 a", "200 6 ticket"},
		{"POST /login a", "200 1 ticket"},
		{"GET /signup a", "200 0 ticket"},
		{"GET /signup b", "429 0"}, // a new key is not a new address
	} {
		words := strings.Fields(step[0])
		r := c.ask(post("/auth/default?route=forwarded", "", "X-Forwarded-Method: "+words[0], "X-Forwarded-Uri: "+words[1], "X-API-Key: "+words[2]))
		ticket := map[bool]string{true: " ticket"}[r.header.Get("X-Adaptived-Ticket") != ""]
		testkit.Equal(t, step[0], fmt.Sprint(r.status, " ", r.header.Get("X-RateLimit-Remaining"), ticket), step[1])
	}
}

func TestRouteRulesAreReloadedAndInspected(t *testing.T) {
	r := startRig(t, withRules)
	c := r.dial()
	c.brief("/check", `{"key":"k","method":"POST","path":"/login"}`)
	answer := c.ask(post("/admin/inspect", `{"key":"k","method":"POST","path":"/LOGIN"}`, "Authorization: Bearer admin"))
	testkit.Equal(t, "status", answer.status, http.StatusOK)
	for _, want := range []string{`"pattern":"POST /login"`, `"route_policies":[{"policy":"login"`, `"remaining":1,`, `"remaining":9,`} {
		testkit.Equal(t, answer.body+" has "+want, strings.Contains(answer.body, want), true)
	}

	testkit.OK(t, os.WriteFile(r.file, []byte(strings.Replace(withRules, `{ policy = "login" }`, "{ skip = true }", 1)), 0o600))
	testkit.Eventually(t, "the new rule applies", func() bool {
		return strings.HasPrefix(c.brief("/check", `{"key":"k","method":"POST","path":"/login","peek":true}`), "exempt")
	})
}
