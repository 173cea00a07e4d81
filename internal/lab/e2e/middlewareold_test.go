//go:build integration

package e2e

import (
	"net/http"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestIntegrationEveryMiddlewareWorksWithADaemonThatKnowsNoRoutes(t *testing.T) {
	binary := release(secondRelease).daemon(t)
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
		t.Run(name+"/with every new field, and requests made together", func(t *testing.T) {
			t.Parallel()
			tp := startTap(t, startBinary(t, binary, appPolicies))
			a := app{startApp(t, name, tp.URL, appTimeout), tp, name}
			testkit.Equal(t, "preflights", a.preflights("X-Plan", "small", "X-API-Key", "a", "X-Limits", "hour=5/h"), "2xx 2xx 429")
			testkit.Equal(t, "the policy's limit", a.statuses(http.MethodGet, "X-Plan", "small", "X-API-Key", "b", "X-Limits", "hour=5/h"), freshBucket)
			togetherCase(t, a)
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
