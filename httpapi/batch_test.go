package httpapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

type batchAnswer struct {
	Status, Remaining int
	Reason, Error     string
	Headers           map[string]string
}

func (c *caller) batch(body string) []batchAnswer {
	c.t.Helper()
	r := c.ask(post("/batch", body))
	testkit.Equal(c.t, "status", r.status, http.StatusOK)
	var all struct{ Answers []batchAnswer }
	testkit.OK(c.t, json.Unmarshal([]byte(r.body), &all))
	return all.Answers
}

func checks(items ...string) string { return `{"checks":[` + strings.Join(items, ",") + "]}" }

// stores returns the settings for each kind of store.
func stores(t *testing.T) map[string]string {
	return map[string]string{
		"memory":  "",
		"Redis":   fmt.Sprintf("redis = { url = %q, timeout = '5s' }\n", testkit.Redis(t).URL()),
		"Cluster": fmt.Sprintf("redis = { url = %q, timeout = '5s', mode = 'cluster' }\n", testkit.Cluster(t, 0, nil)[0].URL()),
	}
}

func TestABatchIsDecidedInOrderAndIndependently(t *testing.T) {
	for store, settings := range stores(t) {
		c := startRig(t, settings+threeAYear+"[policies]\nwide.limits = [{ rate = '200/366d' }]\ntrial = { shadow = true, limits = [{ rate = '1/366d' }] }").dial()
		var got []string
		for _, a := range c.batch(checks(
			`{"key":"k","cost":2}`, `{"key":"k","policy":"none"}`, `{"key":"k","peek":true}`, `{"kee":1}`, "{\"key\":\"\xff\"}", `7`, `{"key":"k"}`, `{"key":"k"}`,
			checks(`{"key":"j"}`, `{"key":"k"}`), `{"key":"i","cost":4}`, `{"key":"t","policy":"trial"}`, `{"key":"t","policy":"trial"}`,
		)) {
			got = append(got, fmt.Sprint(a.Status, a.Reason, a.Error, a.Headers["X-RateLimit-Remaining"]))
		}
		testkit.Equal(t, store, strings.Join(got, " "), "200ok1 400unknown_policy 200ok1 400unknown_field 400invalid_json 400invalid_json 200ok0 429limited0 "+
			"429limited0 429cost_exceeds_limit3 200ok0 200shadow0")
		hasLeft(t, c.ask(post("/check", `{"key":"j"}`)), 2)

		// This many checks do not fit in one round trip to Redis.
		for i, a := range c.batch(checks(strings.Repeat(`{"key":"k","policy":"wide"},`, maxBatch-1) + `{"key":"k","policy":"wide"}`)) {
			testkit.Equal(t, fmt.Sprint(store, ", check ", i), fmt.Sprint(a.Status == http.StatusOK, a.Remaining), fmt.Sprint(i < 200, max(0, 199-i)))
		}
	}
}

func TestABatchedAnswerHasTheHeadersOfASingleOne(t *testing.T) {
	c := startRig(t, "server.headers = ['x-ratelimit', 'ietf', 'ietf-06']\npolicies.default.limits = [{ name = 'a\"\\é', rate = '3/366d' }]").dial()
	const check = `{"key":"k","cost":0}`
	single, batched := c.ask(post("/check", check)).header, c.batch(checks(check))[0].Headers
	testkit.Equal(t, "headers", len(batched), 8)
	for name, value := range batched {
		if name != "X-RateLimit-Reset" { // a second may have begun
			testkit.Equal(t, name, value, single.Get(name))
		}
	}
}

func TestAnInvalidBatchChargesNothing(t *testing.T) {
	c := startRig(t, threeAYear).dial()
	for body, want := range map[string]string{
		checks(strings.Repeat(`{"key":"k"},`, maxBatch) + `{"key":"k"}`): "invalid_checks",
		`{"checks":{"key":"k"}}`:               "invalid_checks",
		`{"checks":[{"key":"k"}],"peek":true}`: "unknown_field",
		`{"checks":[{"key":"k"}]`:              "invalid_json",
	} {
		if r := c.ask(post("/batch", body)); r.status != http.StatusBadRequest || !strings.Contains(r.body, want) {
			t.Errorf("%.60s: got %+v, want %s", body, r, want)
		}
	}
	testkit.Equal(t, "answers to no checks", len(c.batch(checks())), 0)
	hasLeft(t, c.ask(checkOfK), 2)
}
