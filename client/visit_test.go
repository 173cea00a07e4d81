package client_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestStackedMiddlewaresReportOneLatency(t *testing.T) {
	// A layer's policy is its kind and its depth.
	answers := map[string]string{
		"tagged":   `"allowed":true,"reason":"ok","tag":"a.b"`,
		"untagged": `"allowed":true,"reason":"ok"`,
		"free":     `"allowed":true,"reason":"exempt","free":true`,
		"denied":   `"reason":"limited"`,
	}
	for layers, want := range map[string]struct{ reported, decision string }{
		"tagged tagged":          {"tagged1", "tagged1"},
		"tagged untagged":        {"tagged0", "untagged1"},
		"untagged tagged":        {"tagged1", "tagged1"},
		"untagged untagged":      {"untagged0", "untagged1"},
		"tagged untagged tagged": {"tagged2", "tagged2"},
		"tagged failing":         {"tagged0", "tagged0"},
		"free untagged":          {"untagged1", "untagged1"},
		"skipped tagged":         {"tagged1", "tagged1"},
		"tagged free":            {"", "free1"},
		"tagged skipped":         {"", "tagged0"},
		"tagged untagged denied": {"", ""},
	} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			var reported []string
			inFlight := map[string]int{}
			c := inMemory(func(w http.ResponseWriter, r *http.Request) {
				var sent struct {
					Policy string
					sentReport
				}
				_ = json.NewDecoder(r.Body).Decode(&sent) // the results would show a fault
				mu.Lock()
				defer mu.Unlock()
				inFlight[sent.Policy] = len(sent.InFlight)
				reported = append(reported, slices.Repeat([]string{sent.Policy}, len(sent.Latencies))...)
				fmt.Fprintf(w, `{"policy":%q,%s}`, sent.Policy, answers[strings.TrimRight(sent.Policy, "012")])
			}).client()

			var seen client.Decision
			var h http.Handler = http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { seen, _ = client.DecisionFrom(r.Context()) })
			for depth, kind := range slices.Backward(strings.Fields(layers)) {
				skip := func(*http.Request) bool { return kind == "skipped" }
				h = c.Middleware(client.MiddlewareOptions{Policy: fmt.Sprint(kind, depth), Skip: skip, OnError: func(error) {}})(h)
			}
			request(t.Context(), h, "/")
			time.Sleep(time.Second)

			mu.Lock()
			defer mu.Unlock()
			testkit.Equal(t, layers+": reported", strings.Join(reported, " "), want.reported)
			testkit.Equal(t, layers+": the handler's decision", seen.Policy, want.decision)
			for policy, routes := range inFlight {
				testkit.Equal(t, layers+": left in flight under "+policy, routes, 0)
			}
		})
	}
}
