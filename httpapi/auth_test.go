package httpapi

import (
	"fmt"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestProxiedRoute(t *testing.T) {
	long := "/" + strings.Repeat("x", 9000)
	for name, c := range map[string]struct{ appended, method, uri, want string }{
		"nothing is given":         {"", "", "", " "},
		"headers":                  {"", "POST", "/a?secret", "POST /a"},
		"an appended path":         {"/b", "", "", "PUT /b"},
		"an appended path wins":    {"/", "GET", "/health", "PUT /"},
		"a long path is cut":       {"", "GET", long, "GET " + long[:2048]},
		"a long appended path too": {long, "", "", "PUT " + long[:2048]},
	} {
		var req fasthttp.Request
		req.SetRequestURI("/auth/default" + c.appended + "?route=forwarded")
		h := &req.Header
		h.SetMethod("PUT")
		h.Set("X-Forwarded-Method", c.method)
		h.Set("X-Forwarded-Uri", c.uri)
		r := proxiedRoute(&req, []byte(c.appended))
		testkit.Equal(t, name, fmt.Sprintf("%s %s", r.Method, r.Path), c.want)
	}
}

func TestTheHeadersGiveNoRouteUnlessTheProxyVouchesForThem(t *testing.T) {
	var req fasthttp.Request
	req.SetRequestURI("/auth/default?deny_status=403")
	req.Header.Set("X-Forwarded-Uri", "/health")
	testkit.Equal(t, "the path", string(proxiedRoute(&req, nil).Path), "")
}
