//go:build integration

package e2e

import (
	"bufio"
	"fmt"
	"net/http"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// Here /decision stands for a health path. No application serves the other two, and an allowed request gets a 404.
const rulePolicies = appPolicies + `
ten.limits = [{ rate = "10/h" }]
[routes]
"GET /decision" = { skip = true }
"GET /login" = { policy = "small" }
"/reports/{id}" = { cost = 4 }
"/assets/{name}" = { cost = 0 }
`

// ruleCases are about what the daemon makes of a request's method and path.
var ruleCases = cases{
	"a skipped path passes at the key's limit, and is not reported": func(t *testing.T, a app) {
		testkit.Equal(t, "the key's limit", a.statuses(http.MethodGet, "X-Plan", "small"), freshBucket)
		contains(t, "the skipped path", a.get("/decision?probe", "X-Plan", "small").Body, "exempt")
		for _, path := range []string{"/decision/../", "/x/../decision", "//decision", "/%64ecision", "/Decision"} {
			testkit.Equal(t, path, a.statusOf(path, "X-Plan: small"), http.StatusTooManyRequests)
		}
		a.get("/decision")
		a.get("/assets/logo")
		a.get("/?sleep=300")
		testkit.Between(t, "the one latency", a.tap.reported(t, "default", 1).Latencies[0], 295, 60_000)
		a.tap.ended(t, "default", 1)
	},
	"a rule's policy and cost apply, however the path is spelt": func(t *testing.T, a app) {
		for _, want := range []string{"1", "0"} {
			testkit.Equal(t, "left under the rule's policy", a.get("/login").Header.Get("X-RateLimit-Remaining"), want)
		}
		for _, path := range []string{"/login", "/LOGIN", "/login/", "//login", "/%6cogin", "/x/../login", "/login?a=b"} {
			testkit.Equal(t, path, a.statusOf(path, "X-Plan: default"), http.StatusTooManyRequests)
		}
		testkit.Equal(t, "another path", a.get("/").Status, http.StatusOK)
		testkit.Equal(t, "left after the rule's cost", a.get("/reports/7", "X-Plan", "ten").Header.Get("X-RateLimit-Remaining"), "6")
		testkit.Equal(t, "left after the application's", a.get("/reports/7", "X-Plan", "ten", "X-Cost", "1").Header.Get("X-RateLimit-Remaining"), "5")
	},
	"a preflight is limited, and spends none of the key's quota": func(t *testing.T, a app) {
		testkit.Equal(t, "preflights", a.preflights("X-Plan", "small"), "2xx 2xx 429")
		testkit.Equal(t, "real requests", a.statuses(http.MethodGet, "X-Plan", "small"), freshBucket)
		a.statuses(http.MethodOptions, "X-Plan", "small", "X-API-Key", "a", "Origin", "https://page.test")
		testkit.Equal(t, "after OPTIONS that are no preflights", a.get("/", "X-Plan", "small", "X-API-Key", "a").Status, http.StatusTooManyRequests)
	},
}

// statusOf sends a path exactly as it is written.
func (a app) statusOf(path, header string) int {
	a.t.Helper()
	conn := a.dial(fmt.Sprintf("GET %s HTTP/1.1\r\nHost: x\r\n%s\r\n\r\n", path, header))
	defer conn.Close()
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testkit.OK(a.t, err)
	defer resp.Body.Close()
	return resp.StatusCode
}
