package e2e

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// sendLogLine sends the daemon a datagram, and waits until it is counted under result.
func (d daemon) sendLogLine(line, result string) {
	d.t.Helper()
	before := d.metric("access_log_lines_total", `"`+result+`"`)
	conn, err := new(net.Dialer).DialContext(d.t.Context(), "udp", strings.TrimPrefix(d.URL, "http://"))
	testkit.OK(d.t, err)
	defer conn.Close()
	_, err = conn.Write([]byte(line))
	testkit.OK(d.t, err)
	testkit.Eventually(d.t, "the line is "+result, func() bool { return d.metric("access_log_lines_total", `"`+result+`"`) > before })
}

func TestAccessLogsAreAcceptedOnlyFromTrustedProxiesWithATicket(t *testing.T) {
	t.Parallel()
	d := start(t, "server.access_logs = true\n"+watchingLatency("latency = { threshold = '200ms' }"), "ADAPTIVED_API_TOKEN=token")
	ticket := d.do(http.MethodGet, "/auth/default", "", "X-Adaptived-Token", "token").Header.Get("X-Adaptived-Ticket")
	line := func(ticket string) string {
		return "<190>Dec  1 10:00:00 nginx: adaptived|" + ticket + "|200|0.120|0.130"
	}
	for range 2 {
		d.sendLogLine(line("token"), "unknown_ticket")
		d.sendLogLine(`<190>Dec  1 10:00:00 nginx: 192.0.2.1 "GET /?key=hunter2"`, "unreadable")
	}
	d.awaitLogTimes("an access log line was ignored", 2)
	lacks(t, "the log", d.Output(), "hunter2")
	d.sendLogLine(line(ticket), "reported")
	testkit.Eventually(t, "the latency is read", func() bool { return d.metric("signal") > 0.11 })

	writeFile(t, d.ConfigPath, "server.trusted_proxies = ['192.0.2.1']\n"+readFile(t, d.ConfigPath))
	d.awaitLog("config reloaded")
	d.sendLogLine(line(ticket), "untrusted")
	d.awaitLog("not in server.trusted_proxies")
}

func TestATicketHasATagWhereTheProxyGivesAPath(t *testing.T) {
	t.Parallel()
	d := start(t, "server.access_logs = true\n"+watchingLatency("latency = { threshold = '200ms' }"))
	ticket := func(path string, headers ...string) string {
		return d.do(http.MethodGet, path, "", headers...).Header.Get("X-Adaptived-Ticket")
	}
	for _, text := range []string{ticket("/auth/default/a"), ticket("/auth/default?route=forwarded", "X-Forwarded-Uri", "/caf\xe9"+strings.Repeat("x", 9000))} {
		parts := accesslog.ParseTicket(text)
		testkit.Equal(t, text+" has a tag", parts.Tag != controller.Tag{}, true)
		testkit.Equal(t, "the ticket without a path", ticket("/auth/default"), parts.Target)
		d.sendLogLine("<190>Dec  1 10:00:00 nginx: adaptived|"+text+"|200|0.120|0.130", "reported")
	}
}

func TestASignalThatWasNeverReadIsWarnedOfOnlyWithTraffic(t *testing.T) {
	t.Parallel()
	d := start(t, "[targets.idle]\nlatency = { threshold = '1s' }\n"+watchingLatency("latency = { threshold = '200ms' }"))
	// If checks fail, the warning never comes, and the test fails on that.
	keepDoing(t, func() { _, _ = d.Check(t.Context(), "default", "k") })
	d.awaitLog("latency has never been read")
	targets := d.status().Targets
	testkit.Equal(t, "the idle target", targets[0].Summary, "Nothing is being cut.")
	testkit.Equal(t, "its traffic", d.metric("admitted", "idle"), 0)
	contains(t, "the busy one", targets[1].Summary, "server.access_logs")

	testkit.Eventually(t, "a report ends it", func() bool {
		d.post("/report", `{"target":"api","latencies_ms":[1]}`)
		return d.status().Targets[1].Summary == "Nothing is being cut."
	})
	testkit.Equal(t, "times that it was said", strings.Count(d.Output(), "has never been read"), 1)
}

func TestAnAddressThatManyClientsMayShareIsWarnedOfOnce(t *testing.T) {
	t.Parallel()
	const byHeader = "policies.default = { key_type = 'ip', key_header = 'X-Real-IP', limits = [{ rate = '9/s' }] }"
	for _, c := range []struct{ config, header, value, warning string }{
		{"server.trusted_proxies = []", "X-Forwarded-For", "192.0.2.1", "not in server.trusted_proxies"},
		{"", "X-Forwarded-For", "hunter2", "is not an address"},
		{"", "Forwarded", "for=192.0.2.1", "names the other"},
		{"server.forwarding_header = 'forwarded'", "X-Forwarded-For", "192.0.2.1", "names the other"},
		{byHeader, "X-Real-IP", "192.0.2.1, hunter2", "does not hold one address"},
	} {
		d := start(t, c.config)
		d.do(http.MethodGet, "/auth/default", "")
		lacks(t, "the log", d.Output(), "WARN")
		for range 3 {
			d.do(http.MethodGet, "/auth/default", "", c.header, c.value)
		}
		d.awaitLog(c.warning)
		testkit.Equal(t, "warnings", strings.Count(d.Output(), "WARN"), 1)
		lacks(t, "the log", d.Output(), "hunter2")
	}
}

func TestAFailedHTTPCallIsCounted(t *testing.T) {
	t.Parallel()
	d := start(t, "policies.default = { key_header = 'X-API-Key', limits = [{ rate = '9/day' }] }")
	keys := func(second string) int {
		return d.do(http.MethodGet, "/auth/default", "", "X-API-Key", "k", "X-API-Key", second).Status
	}
	testkit.Equal(t, "one key twice, and two keys", fmt.Sprint(keys("k"), keys("j")), "200 400")
	d.do(http.MethodGet, "/auth/none", "")
	d.do(http.MethodGet, "/auth/default", "", "X-A", strings.Repeat("x", 20_000))
	d.post("/json", "{\"domain\":\"caf\xe9\"}")
	d.do(http.MethodGet, "/favicon.ico", "")
	for _, code := range []string{"invalid_key", "unknown_policy", "headers_too_large", "invalid_json"} {
		testkit.Equal(t, code, d.metric("failed_calls_total", `"http"`, code), 1)
	}
	testkit.Equal(t, "in all", d.metric("failed_calls_total"), 4)
}
