//go:build integration

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// oddRequests are requests that might make a check fail.
var oddRequests = func() map[string]string {
	const get, end = "GET / HTTP/1.1\r\nHost: x\r\n", "\r\n"
	all := map[string]string{
		"HTTP/1.0":             "GET / HTTP/1.0\r\n" + end,
		"an odd host":          "GET / HTTP/1.1\r\nHost: [x%zz\r\n" + end,
		"90 headers":           get + strings.Repeat("X-A: b\r\n", 90) + end,
		"5,000 headers":        get + strings.Repeat("X-A: b\r\n", 5000) + end,
		"28 KB of headers":     get + strings.Repeat("X-A: "+strings.Repeat("b", 7000)+end, 4) + end,
		"900 KB of headers":    get + strings.Repeat("X-A: "+strings.Repeat("b", 9000)+end, 100) + end,
		"a chunked POST":       "POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n",
		"a chunked OPTIONS":    "OPTIONS / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n20000\r\n" + strings.Repeat("x", 0x20000) + "\r\n0\r\n\r\n",
		"an invalid chunk":     "OPTIONS / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\nzz\r\n",
		"a forbidden trailer":  "POST / HTTP/1.1\r\nHost: x\r\nTrailer: Host\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nHost: y\r\n\r\n",
		"a body that it holds": "POST / HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\nx",
	}
	for _, line := range []string{
		"HEAD /", "TRACE /", "PROPFIND /", "get /", "M-SEARCH /", strings.Repeat("X", 5000) + " /", "OPTIONS *", "GET *", "CONNECT x:1", "CONNECT /",
		"GET http://x/healthz", "GET http://x", "GET x:healthz", "GET x:http://x/healthz", "GET x:/healthz", "GET //x/healthz", "GET /../../healthz", "GET /%zz", "GET /%00", "GET /a#b",
	} {
		all[fmt.Sprintf("%.30s", line)] = line + " HTTP/1.1\r\nHost: x\r\n" + end
	}
	for _, name := range []string{
		"X-API-Key", "Cookie", "Authorization", "User-Agent", "X-Forwarded-For", "Forwarded", "X-Forwarded-Uri", "X-Adaptived-Token",
		"Connection", "Expect", "TE", "Trailer", "Content-Type", "Content-Encoding", "Connection: upgrade\r\nUpgrade", "Grpc-Timeout", "X-Envoy-Upstream-Rq-Timeout-Ms",
	} {
		for _, value := range []string{"", "1", "caf\xe9", "a\x01b", "{env.PATH}$uri%", strings.Repeat("\xe9", 4000), "a\r\n" + name + ": b"} {
			all[fmt.Sprintf("%q: %.12q", name, value)] = get + name + ": " + value + end + end
		}
	}
	return all
}()

// A proxy fails open, so a client that could make its check fail would have no limit.
func TestIntegrationNoRequestGetsPastAProxyByFailingItsCheck(t *testing.T) {
	eachProxySetup(t, func(t *testing.T, name string) {
		service, served := startEcho(t)
		p := startProxy(t, name, start(t, "policies.default = { key_header = 'X-API-Key', deny = ['0.0.0.0/0'], limits = [{ rate = '1/day' }] }\n"+forEnvoy), service, patient)
		for what, request := range oddRequests {
			conn := dial(t, p.url)
			go fmt.Fprint(conn, request) // a proxy may answer, or hang up, before it has read it all
			status := statusOn(conn)
			testkit.OK(t, conn.Close())
			testkit.Equal(t, fmt.Sprintf("%s, answered with %d, reached the service", what, status), served.Swap(0), 0)
		}
	})
}
