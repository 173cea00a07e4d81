package httpapi

import (
	"bytes"
	"fmt"
	"net/url"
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
	x := exchanges.Get().(*exchange)
	defer exchanges.Put(x)
	x.Op, x.Checks = buckets.Take, append(x.Checks[:0], s.identify(c, policy))
	x.Checks[0].Policy, x.Checks[0].Cost = []byte(name), limiter.RouteCost
	x.Releases = false
	x.Route = proxiedRoute(&c.Request.Header, rest[len(segment):])
	if _, p := s.decide(c, x); p != nil {
		return p
	}
	d := &x.Decision
	if !d.Reason.Allows() {
		deny(c, d)
		return nil
	}
	if ticket := s.engine.Ticket(x.Target()); ticket != "" && !x.Free {
		c.Response.Header.AddBytesV("X-Adaptived-Ticket", accesslog.AppendTicket(make([]byte, 0, 64), ticket, x.Tag))
	}
	if d.Delay > 0 {
		select {
		case <-time.After(d.Delay):
		case <-c.Done(): // on shutdown, answering early is better than cutting the request off
		}
	}
	return nil
}

// proxiedRoute returns the route of the request that a proxy asks about. Envoy's ext_authz keeps
// the method and appends the path. Those win, because it may pass on a client's own headers.
func proxiedRoute(h *fasthttp.RequestHeader, appended []byte) limiter.Route {
	if len(appended) > 0 {
		return newRoute(h.Method(), appended, nil)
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
		case !p.ByAddress: // a browser's preflight carries no key, so this is never one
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

// A denial is written for the end client.
type denial struct {
	Error      string `json:"error"`
	Message    string `json:"message"`
	RetryAfter int64  `json:"retry_after"` // seconds
}

func deny(c *fasthttp.RequestCtx, d *limiter.Decision) {
	body := denial{Error: d.Reason.String(), RetryAfter: limiter.RoundUp(d.RetryAfter, time.Second)}
	switch d.Reason { //nolint:exhaustive // the rest are the service's trouble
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
