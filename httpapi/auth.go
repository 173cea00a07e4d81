package httpapi

import (
	"bytes"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/limiter"
)

const authPrefix = "/auth/"

// auth answers a reverse proxy. The path after the policy's name, and every header but the
// token, may come from the end client, so none of them may lower the check's cost.
func (s *Server) auth(c *fasthttp.RequestCtx) *problem {
	rest := pathOf(&c.Request.Header)[len(authPrefix):]
	segment, _, _ := bytes.Cut(rest, []byte("/"))
	name, _ := url.PathUnescape(string(segment))
	policy, err := s.engine.Limiter.Policy([]byte(name))
	if err != nil {
		return &problem{fasthttp.StatusNotFound, "unknown_policy", err.Error()}
	}
	if repeatsKey(&c.Request.Header, policy.KeyHeader) {
		return badRequest("invalid_key", "the request has more than one value of %s", policy.KeyHeader)
	}
	x := exchanges.Get().(*exchange)
	defer exchanges.Put(x)
	x.Op, x.Checks = buckets.Take, append(x.Checks[:0], s.identify(c, policy))
	x.Checks[0].Policy, x.Checks[0].Cost = []byte(name), limiter.RouteCost
	noLogReason := s.whyNoAccessLog(c)
	x.Releases = noLogReason == ""
	x.Route = proxiedRoute(&c.Request, rest[len(segment):])
	if _, p := s.decide(c, x); p != nil {
		return p
	}
	d := &x.Decision
	if !d.Reason.Allows() {
		deny(c, d)
		return nil
	}
	for i := 0; x.Unleased && i < x.Answers(); i++ {
		answer, _ := x.Answer(i)
		s.engine.NoteUnleased(&answer, noLogReason)
	}
	s.setLogHeaders(&c.Response.Header, &x.Request)
	if d.Delay > 0 {
		select {
		case <-time.After(d.Delay):
		case <-c.Done(): // on shutdown, answering early is better than cutting the request off
		}
	}
	return nil
}

// repeatsKey reports whether a request has two different keys. The service might then use the one that
// was not counted.
func repeatsKey(h *fasthttp.RequestHeader, keyHeader string) bool {
	if keyHeader == "" {
		return false
	}
	keys := h.PeekAll(keyHeader)
	return slices.ContainsFunc(keys, func(key []byte) bool { return !bytes.Equal(key, keys[0]) })
}

// whyNoAccessLog says why the proxy's access log will not report how a request ends, or returns "" if
// it will. A client that forges X-Adaptived-Log only keeps its own key's leases held until they
// expire.
func (s *Server) whyNoAccessLog(c *fasthttp.RequestCtx) string {
	udp, grpc := s.engine.Listens()
	peer, _ := netip.AddrFromSlice(c.RemoteIP())
	switch log := string(c.Request.Header.Peek("X-Adaptived-Log")); {
	case log == "udp" && !udp:
		return "the proxy sends its access log over UDP, but server.access_logs is off"
	case log == "udp" && !s.engine.Trusts(peer.Unmap()):
		return "the proxy is not in server.trusted_proxies, so its access log is ignored"
	case log == "grpc" && !grpc:
		return "the proxy sends its access log over gRPC, but the config has no [envoy] section"
	case log != "udp" && log != "grpc":
		return "the proxy does not send X-Adaptived-Log: use this release's file from deploy/, or middleware"
	}
	return ""
}

// setLogHeaders sets the headers that the proxy must copy to its access log for an allowed request.
func (s *Server) setLogHeaders(h *fasthttp.ResponseHeader, r *limiter.Request) {
	if r.Free {
		h.Add("X-Adaptived-Free", "true") // for Envoy, whose log entries count even without X-Adaptived-Ticket
		return
	}
	ticket := accesslog.Ticket{Target: s.engine.Ticket(r.Target()), Lease: r.Lease}
	if ticket.Target != "" {
		ticket.Tag = r.Tag
	}
	if ticket != (accesslog.Ticket{}) {
		h.AddBytesV("X-Adaptived-Ticket", ticket.AppendTo(make([]byte, 0, 128)))
	}
}

// proxiedRoute returns the route of the request that a proxy asks about. Envoy's ext_authz keeps the
// method and appends the path to the URL. Those win over the X-Forwarded headers, which Envoy may pass
// on from the client. Any other proxy must add ?route=forwarded to the URL, to say that it overwrites
// X-Forwarded-Method and X-Forwarded-Uri. Otherwise a client could name a route that is skipped.
func proxiedRoute(r *fasthttp.Request, appended []byte) limiter.Route {
	h := &r.Header
	if len(appended) > 0 {
		return newRoute(h.Method(), appended, nil)
	}
	if string(r.URI().QueryArgs().Peek("route")) != "forwarded" {
		return limiter.Route{}
	}
	path, _, _ := bytes.Cut(h.Peek("X-Forwarded-Uri"), []byte("?"))
	return newRoute(h.Peek("X-Forwarded-Method"), path, nil)
}

// identify takes the key from the policy's header, or else the client's address.
func (s *Server) identify(c *fasthttp.RequestCtx, p *limiter.Policy) limiter.Check {
	h := &c.Request.Header
	// A preflight must use OPTIONS: a client can forge the two headers, but no proxy lets it
	// misstate its method.
	preflight := c.IsOptions() && len(h.Peek("Origin")) > 0 && len(h.Peek("Access-Control-Request-Method")) > 0
	if p.KeyHeader != "" {
		switch key := bytes.TrimSpace(h.Peek(p.KeyHeader)); {
		case len(key) == 0:
		case !p.ByAddress: // a browser's preflight carries no key, so this request is not a preflight
			check := limiter.Check{Key: key, Origin: limiter.FromHeader}
			if s.engine.Limiter.NeedsPeer() {
				check.Peer = s.client(c)
			}
			return check
		case config.IsAddress(string(key)):
			return limiter.Check{Key: key, Preflight: preflight}
		default:
			s.warn(unreadableKey, c)
		}
	}
	return limiter.Check{Key: s.client(c).AppendTo(nil), Origin: limiter.Keyless, Preflight: preflight}
}

// A denial is the body of a denied request's answer, worded for the end client.
type denial struct {
	Error      string `json:"error"`
	Message    string `json:"message"`
	RetryAfter int64  `json:"retry_after"` // seconds
}

func deny(c *fasthttp.RequestCtx, d *limiter.Decision) {
	body := denial{Error: d.Reason.String(), RetryAfter: limiter.RoundUp(d.RetryAfter, time.Second)}
	switch d.Reason { //nolint:exhaustive // the other reasons all mean that the service is busy
	case limiter.Limited:
		body.Message = fmt.Sprintf("Too many requests. Try again in %d s.", body.RetryAfter)
	case limiter.Blocked:
		body.Message = "This client is blocked."
	case limiter.CostExceedsLimit:
		body.Message = "This request costs more than the limit allows."
	default:
		body.Message = fmt.Sprintf("The service is busy. Try again in %d s.", body.RetryAfter)
	}
	c.Response.Header.Add("X-Adaptived-Reason", body.Error) // nginx can pass on headers, but no body
	status := fasthttp.StatusTooManyRequests
	if string(c.QueryArgs().Peek("deny_status")) == "403" {
		status = fasthttp.StatusForbidden
	}
	sendJSON(c, status, body)
}
