package httpapi

import (
	"bytes"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/config"
)

type access uint8

const (
	public access = iota
	service
	admin
)

type route struct {
	path    string // a final * matches every path with that prefix
	methods string // as in an Allow header; "" takes any
	access  access
	handle  func(*Server, *fasthttp.RequestCtx) *problem
}

var routes = []route{
	{"/check", "POST", service, (*Server).check},
	{"/batch", "POST", service, (*Server).batch},
	{authPrefix + "*", "", service, (*Server).auth},
	{"/report", "POST", service, (*Server).report},
	{"/release", "POST", service, (*Server).release},
	{"/renew", "POST", service, (*Server).renew},
	{"/refund", "POST", service, (*Server).refund},
	{"/charge", "POST", service, (*Server).charge},
	{"/json", "POST", service, (*Server).envoyJSON},
	{"/admin/inspect", "POST", admin, (*Server).inspect},
	{"/admin/reset", "POST", admin, (*Server).reset},
	{targetsPrefix + "*", "PUT, DELETE", admin, (*Server).pin},
	{"/status", "GET, HEAD", public, (*Server).status},
	{"/metrics", "GET, HEAD", public, (*Server).prometheus},
	{"/healthz", "GET, HEAD", public, (*Server).alive},
	{"/readyz", "GET, HEAD", public, (*Server).ready},
	{"/healthcheck", "GET, HEAD", public, (*Server).healthcheck},
	{"/", "GET, HEAD", public, (*Server).page},
}

// pathOf returns the path as it was sent. Proxies append the client's path to
// /auth/POLICY, so resolving its dots would let a client choose another route.
func pathOf(h *fasthttp.RequestHeader) []byte {
	path, _, _ := bytes.Cut(h.RequestURI(), []byte("?"))
	if _, rest, absolute := bytes.Cut(path, []byte("://")); absolute && path[0] != '/' {
		return rest[max(0, bytes.IndexByte(rest, '/')):]
	}
	return path
}

func (r *route) matches(path []byte) bool {
	if n := len(r.path) - 1; r.path[n] == '*' {
		return len(path) >= n && string(path[:n]) == r.path[:n]
	}
	return string(path) == r.path
}

func (r *route) takes(method []byte) bool {
	if r.methods == "" || r.methods == string(method) {
		return true
	}
	for m := range bytes.SplitSeq([]byte(r.methods), []byte(", ")) {
		if bytes.Equal(m, method) {
			return true
		}
	}
	return false
}

var errNotFound = &problem{fasthttp.StatusNotFound, "not_found", "there is no such route; checks go to POST /check"}

func (s *Server) route(c *fasthttp.RequestCtx) *problem {
	path := pathOf(&c.Request.Header)
	for i := range routes {
		r := &routes[i]
		if !r.matches(path) {
			continue
		}
		if !r.takes(c.Method()) {
			c.Response.Header.Set("Allow", r.methods)
			return &problem{fasthttp.StatusMethodNotAllowed, "method_not_allowed", "this route takes " + r.methods}
		}
		if p := authorize(c, &s.engine.Config().Server, r.access); p != nil {
			return p
		}
		return r.handle(s, c)
	}
	return errNotFound
}

func authorize(c *fasthttp.RequestCtx, server *config.Server, a access) *problem {
	want, setting := server.APIToken, "api_token"
	if a == admin {
		want, setting = server.AdminToken, "admin_token"
	}
	switch {
	case a == admin && want == "":
		return &problem{fasthttp.StatusForbidden, "admin_disabled", "/admin is off until server.admin_token is set"}
	case a == public || want == "" || config.PresentsToken(c.Request.Header.Peek(config.TokenHeader), c.Request.Header.Peek("Authorization"), want):
		return nil
	}
	c.Response.Header.Set("WWW-Authenticate", "Bearer")
	return &problem{fasthttp.StatusUnauthorized, "unauthorized", "send the " + setting + " as a bearer token or in X-Adaptived-Token"}
}
