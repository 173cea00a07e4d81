package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestFaultsInRoutesAndLeasesNameTheirLineAndCause(t *testing.T) {
	const routes, policy = "policies.login.limits = [{ rate = '5/min' }]\n[routes]\n", "\n[policies.p]\n"
	for text, want := range map[string]string{
		routes + `"/a" = true`:                            `routes."/a": a rule is a table`,
		routes + `"/a" = {}`:                              "needs skip, policy or cost",
		routes + `"/a" = { skp = true }`:                  `did you mean "skip"?`,
		routes + `"a" = { skip = true }`:                  "starts with a slash",
		routes + `"/a" = { skip = true, cost = 2 }`:       "has no policy and no cost",
		routes + `"/a" = { policy = "logn" }`:             `did you mean "login"?`,
		routes + `"/a" = { cost = -1 }`:                   `routes."/a".cost`,
		routes + `"/a" = { policy = "login", cost = 0 }`:  "would count nothing",
		routes + `"/a" = { policy = "login", cost = 6 }`:  "no request could pass",
		"[routes]\n'/{a}/b'.cost = 2\n'/a/{b}'.cost = 2":  `conflicts with pattern "/{a}/b"`,
		policy + "limits = [{ in_flight = 0 }]":           "from 1 to 10000",
		policy + "limits = [{ lease = '1s' }]":            "only to a limit with in_flight",
		policy + "limits = [{ in_flight = 1, burst = 2}]": "does not go with in_flight",

		policy + "limits = [{ in_flight = 1, lease = 30 }]":           "lease",
		policy + "limits = [{ in_flight = 1 }, { in_flight = 2 }]":    "only one cap",
		policy + "count_statuses = [401]\nlimits = [{ in_flight=1 }]": "has no effect on in_flight",
		policy + "count_statuses = []\nlimits = [{ rate = '1/s' }]":   "is empty",
		policy + "count_statuses = [41]\nlimits = [{ rate = '1/s' }]": "from 100 to 599",
	} {
		_, err := Parse("f", []byte(text), Overrides{})
		if got := fmt.Sprint(err); !strings.HasPrefix(got, "f:3: ") || !strings.Contains(got, want) {
			t.Errorf("%q:\n got %v\nwant line 3: %s", text, err, want)
		}
	}
}

func TestRoutesAndLeasesAreSummarised(t *testing.T) {
	c, err := Parse("f", []byte(`
[routes]
"GET /health" = { skip = true }
"POST /login" = { policy = "login", cost = 2 }
"/users/:id" = { cost = 0 }
[policies.login]
count_statuses = [401, 403]
limits = [{ rate = "5/min" }, { in_flight = 3 }]
`), Overrides{})
	testkit.OK(t, err)
	_, got, _ := strings.Cut(c.Summary(), "fixed\n  in_flight")
	testkit.Equal(t, "the summary", got, `: 3 requests at once, each on a lease of 30s
  counts only requests that end with one of [401 403], or whose end is never reported

Route GET /health: skipped
Route POST /login: checked under policy login as well, and costs 2
Route /users/:id: costs 0
`)
	testkit.Equal(t, fmt.Sprint(c.Warnings), len(c.Warnings) == 1 && strings.Contains(c.Warnings[0], "write {name}"), true)
}
