//go:build integration

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func startPrometheus(t *testing.T, scraped daemon) (base string, p *testbed.Process) {
	dir, addr := t.TempDir(), freeAddress(t)
	config := fmt.Sprintf("global: { scrape_interval: 1s }\nscrape_configs: [{ job_name: adaptived, static_configs: [{ targets: [%q] }] }]", strings.TrimPrefix(scraped.URL, "http://"))
	p = testkit.Run(t, nil, "prometheus", "--config.file", writeFile(t, filepath.Join(dir, "p.yml"), config), "--storage.tsdb.path", dir, "--web.listen-address", addr)
	return "http://" + addr, p
}

func TestIntegrationAlertsAndDashboard(t *testing.T) {
	succeeds(t, nil, "promtool", "test", "rules", root+"deploy/alerts_test.yml")

	d := start(t, adaptive+hotTarget+redisAt(testkit.Redis(t).URL()))
	floodRoute(t, d, "hot", "/search")
	d.keepReporting(99)
	keepDoing(t, func() { _, _ = d.Check(t.Context(), "default", "k") }) // if these fail, a query stays empty
	prometheus, _ := startPrometheus(t, d)

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	testkit.OK(t, json.Unmarshal([]byte(readFile(t, root+"deploy/grafana.json")), &dashboard))
	// An alert's query is empty while all is well, so its metrics are asked for instead.
	queries := regexp.MustCompile(`adaptived_\w+`).FindAllString(readFile(t, root+"deploy/alerts.yml"), -1)
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	testkit.Between(t, "queries", len(queries), 20, 100)
	for _, query := range queries {
		testkit.Eventually(t, query+" has a result", func() bool {
			r, _ := testbed.Fetch(t.Context(), d.HTTP, http.MethodGet, prometheus+"/api/v1/query?query="+url.QueryEscape(query), "")
			return strings.Contains(r.Body, `"value":`) && !strings.Contains(r.Body, "NaN")
		})
	}

	metrics := writeFile(t, filepath.Join(t.TempDir(), "metrics"), d.do(http.MethodGet, "/metrics", "").Body)
	succeeds(t, nil, "sh", "-c", `promtool check metrics < "$0"`, metrics)
	manual := readFile(t, root+"docs/operations.md")
	for _, name := range regexp.MustCompile(`# TYPE adaptived_(\w+)`).FindAllStringSubmatch(readFile(t, metrics), -1) {
		contains(t, "the manual", manual, "`"+name[1]+"`")
	}
}

func TestIntegrationPrometheusAsASource(t *testing.T) {
	scraped := start(t, "") // any exporter would do: this one's key count stands for a queue
	prometheus, server := startPrometheus(t, scraped)
	d := start(t, fmt.Sprintf(`
[targets.api]
cpu = { source = "prometheus", url = %q, query = "scalar(vector(0.25))", threshold = 80, lag = "1s" }
custom.queue = { url = %[1]q, query = 'adaptived_fallback_keys{job=~"a.+"} + 0', threshold = 5, lag = "1s" }
custom.typo = { url = %[1]q, query = "sum(", threshold = 5 }
custom.empty = { url = %[1]q, query = "vector(0) / 0", threshold = 5 }
[policies.default]
target = "api"
limits = [{ rate = "100/s", burst = 200 }]`, prometheus))
	testkit.Eventually(t, "the queries have been answered", func() bool {
		s := d.status().Targets[0].Signals
		return d.metric("signal", `"cpu"`) == 0.25 && !s[1].Stale && strings.Contains(s[2].Error, "parse error") && strings.Contains(s[3].Error, "no finite value")
	})
	testkit.Equal(t, "stale signals", d.metric("signal_stale"), 2)
	for key := range 10 {
		scraped.check("default", fmt.Sprint(key))
	}
	awaitLimit([]daemon{d}, 20)

	server.Kill()
	testkit.Eventually(t, "every signal is stale", func() bool { return d.metric("signal_stale") == 4 })
	awaitLimit([]daemon{d}, 200)
}

func TestIntegrationPrometheusBehindATokenAndWithInfinities(t *testing.T) {
	prometheus, _ := startPrometheus(t, start(t, ""))
	relay := relayTo(t, prometheus)
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer hunter2" {
			http.Error(w, `{"message":"no"}`, http.StatusUnauthorized)
			return
		}
		relay.ServeHTTP(w, r)
	}))
	t.Cleanup(gateway.Close)
	tokenFile := writeFile(t, filepath.Join(t.TempDir(), "token"), "outdated\n")
	d := start(t, fmt.Sprintf(`
[targets.api]
custom.none = { url = %q, query = "1", threshold = 9 }
custom.file = { url = %[1]q, query = "2", threshold = 9, token_file = %q }
custom.mixed = { url = %[1]q, query = 'vector(5000) or label_replace(vector(1) / 0, "a", "b", "", "")', threshold = 9, token = "hunter2" }`, gateway.URL, tokenFile))
	testkit.Eventually(t, "the queries have been answered", func() bool {
		s := d.status().Targets[0].Signals
		return strings.Contains(s[0].Error, "401 Unauthorized") && strings.Contains(s[1].Error, "401") && strings.Contains(s[2].Error, "+Inf") && d.metric("signal", "mixed") == 5000
	})
	writeFile(t, tokenFile, "hunter2\n")
	testkit.Eventually(t, "the new token is used", func() bool { return d.metric("signal", `"file"`) == 2 })
	lacks(t, "the log and the status", d.Output()+d.do(http.MethodGet, "/status", "").Body, "hunter2")
}
