package client_test

import (
	"crypto/rand"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// FuzzNoRequestEscapesItsCheck passes a client's text to every place that it can reach.
func FuzzNoRequestEscapesItsCheck(f *testing.F) {
	for _, text := range []string{
		"", " ", "\x00", "caf\xe9", "\xed\xa0\x80", `\ud800`, "\ufffd", "\u2028", `"}`, `unknown field "path"`, "%", "%zz", "1e999/h", "-1/h",
		strings.Repeat("\x01", 1024), strings.Repeat("é", 512), strings.Repeat("\x01", 1<<20),
	} {
		f.Add(text, "free", "hour", "5/h", int64(1))
		f.Add("k", text, text, text, int64(math.MaxInt64))
		f.Add(text, "free", text, "5/h", int64(math.MinInt64))
		f.Add(text, "ip", "hour", text, int64(0))
	}
	c := newClient()
	f.Fuzz(func(t *testing.T, text, policy, limit, rate string, cost int64) {
		h := c.Middleware(client.MiddlewareOptions{
			Key: fixedKey(text), PolicyFor: fixedKey(policy), Limits: fixedLimits(limit, rate),
			Cost: func(*http.Request) int64 { return cost }, OnError: func(error) {},
		})(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			_, checked := client.DecisionFrom(r.Context())
			testkit.Equal(t, "the request was checked", checked, true)
		}))
		r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
		r.Method, r.RequestURI, r.Pattern, r.RemoteAddr = text, "/"+text, "/"+text, text
		h.ServeHTTP(httptest.NewRecorder(), r)
	})
}

func TestOnlyAPreflightSurvivesAFunctionsPanic(t *testing.T) {
	type user struct{}
	name := func(r *http.Request) string { return r.Context().Value(user{}).(string) }
	h := newClient().Middleware(client.MiddlewareOptions{Policy: "free", Key: name, PolicyFor: name, OnError: func(error) {}})(http.HandlerFunc(nothing))
	r, statuses := preflight(t), []int{}
	address := make([]byte, 3)
	rand.Read(address)
	r.RemoteAddr = fmt.Sprintf("10.%d.%d.%d:1", address[0], address[1], address[2])
	for range 3 {
		w := httptest.NewRecorder()
		h.ServeHTTP(w, r)
		statuses = append(statuses, w.Code)
	}
	testkit.Equal(t, "preflights, by their address", fmt.Sprint(statuses), "[200 200 429]")

	defer func() { testkit.Equal(t, "another request panics", recover() != nil, true) }()
	request(t.Context(), h, "/")
}
