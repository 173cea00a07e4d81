//go:build integration

package e2e

import (
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// render returns the page's body after five seconds of the browser's virtual
// time, which stands still while a request is out.
func render(t *testing.T, url string) string {
	t.Helper()
	args := strings.Fields("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking " +
		"--disable-component-update --disable-sync --virtual-time-budget=5000 --dump-dom")
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	output, ok := run(t, nil, "chromium", append(args, "--user-data-dir="+t.TempDir(), url)...)
	body := regexp.MustCompile(`(?s)<body>.*?<script>`).FindString(output)
	if !ok || body == "" {
		t.Fatalf("Chromium gave no page:\n%s", output)
	}
	return body
}

func TestIntegrationThePageShowsARoutesNameAsText(t *testing.T) {
	d := start(t, routed)
	testkit.Eventually(t, "there is a route", func() bool {
		d.serve(`{"key":"k","method":"GET","route":"/<img src=x>"}`)
		return d.metric("route_in_flight", "<img src=x>") >= 0
	})
	page := render(t, d.URL)
	contains(t, "the page", page, "GET /&lt;img src=x&gt;")
	for _, unwanted := range []string{"<img", "NaN", "undefined"} {
		lacks(t, "the page", page, unwanted)
	}
}

func TestIntegrationStatusPage(t *testing.T) {
	server := testkit.Redis(t)
	d := start(t, adaptive+"[policies.'<img src=x>']\nlimits = [{ name = '<b>', rate = '5/10s' }, { in_flight = 3 }]\n[targets.__proto__]\n"+redisAt(server.URL()))
	page := render(t, d.URL)
	for _, want := range []string{"Healthy", "Nothing is being cut.", "100/s, burst 200", "&lt;img src=x&gt; · &lt;b&gt;", "5/10 s", "3 at once", "__proto__", "unknown", "unlimited"} {
		contains(t, "a healthy page", page, want)
	}
	lacks(t, "a healthy page", page, "<img")
	contains(t, "a healthy page", page, `role="alert"></div>`)

	d.keepReporting(99)
	awaitLimit([]daemon{d}, 20)
	server.Kill()
	d.awaitSource("fallback")
	page = render(t, d.URL)
	for _, want := range []string{"At its floor", "cpu is still 99%, over its threshold of 80%", "10/s, burst 20", "Checks are answered from memory", "<time", "Limits are shrinking"} {
		contains(t, "the page in an incident", page, want)
	}
	testkit.Between(t, "lines drawn", len(regexp.MustCompile(`<path d="M[\d. ]+L`).FindAllString(page, -1)), 8, 30)
	lacks(t, "the page in an incident", page, "NaN")

	// The daemon dies once the page has heard from it.
	relay := relayTo(t, d.URL)
	var heard atomic.Bool
	proxy := httptest.NewServer(http.StripPrefix("/prefix", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/status" && heard.Swap(true) {
			d.Kill()
		}
		relay.ServeHTTP(w, r)
	})))
	defer proxy.Close()
	page = render(t, proxy.URL+"/prefix/")
	contains(t, "an abandoned page", page, "The daemon is not answering. What you see is from")
	contains(t, "an abandoned page", page, `class="old"`)
}
