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
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/limiter"
)

const authPrefix = "/auth/"

// auth answers a reverse proxy. Everything after the policy's name, and every
// header but the token, may come from the end client, and cannot lower its cost.
func (s *Server) auth(c *fasthttp.RequestCtx) *problem {
	segment, _, _ := bytes.Cut(pathOf(&c.Request.Header)[len(authPrefix):], []byte("/"))
	name, _ := url.PathUnescape(string(segment))
	policy, err := s.engine.Limiter.Policy([]byte(name))
	if err != nil {
		return &problem{fasthttp.StatusNotFound, "unknown_policy", err.Error()}
	}
	x := exchanges.Get().(*exchange)
	defer exchanges.Put(x)
	x.Op, x.Checks = buckets.Take, append(x.Checks[:0], s.identify(c, policy))
	x.Checks[0].Policy, x.Checks[0].Cost = []byte(name), 1
	d, _, err := s.decide(c, x)
	if err != nil {
		return undecidable(err)
	}
	if !d.Reason.Allows() {
		deny(c, &d)
	} else if d.Delay > 0 {
		select {
		case <-time.After(d.Delay):
		case <-c.Done(): // shutting down: early is better than cut off
		}
	}
	return nil
}

// identify takes the key from the policy's header, or else the client's address.
func (s *Server) identify(c *fasthttp.RequestCtx, p *limiter.Policy) limiter.Check {
	if p.KeyHeader != "" {
		key := bytes.TrimSpace(c.Request.Header.Peek(p.KeyHeader))
		if len(key) > 0 && (!p.ByAddress || config.IsAddress(string(key))) {
			return limiter.Check{Key: key}
		}
	}
	peer, _ := netip.AddrFromSlice(c.RemoteIP())
	addr := clientAddress(peer.Unmap(), c.Request.Header.PeekAll("X-Forwarded-For"), s.engine.Config().Server.TrustedProxies)
	if !p.ByAddress {
		addr = config.ClientNet(addr).Addr()
	}
	return limiter.Check{Key: addr.AppendTo(nil), Anonymous: p.KeyHeader != ""}
}

// clientAddress walks X-Forwarded-For back from the peer for as long as each
// hop is a trusted proxy. Whatever lies further left, the client wrote.
func clientAddress(peer netip.Addr, forwarded [][]byte, trusted []netip.Prefix) netip.Addr {
	hops := bytes.Split(bytes.Join(forwarded, []byte(",")), []byte(","))
	for _, hop := range slices.Backward(hops) {
		if !slices.ContainsFunc(trusted, func(p netip.Prefix) bool { return p.Contains(peer) }) {
			break
		}
		addr, ok := config.ParseAddress(string(hop))
		if !ok {
			break
		}
		peer = addr
	}
	return peer
}

// A denial is written for the end client.
type denial struct {
	Error      string `json:"error"`
	Message    string `json:"message"`
	RetryAfter int64  `json:"retry_after"` // seconds
}

func deny(c *fasthttp.RequestCtx, d *limiter.Decision) {
	body := denial{Error: d.Reason.String(), RetryAfter: roundUp(d.RetryAfter, time.Second)}
	what := "The service is busy."
	if d.Reason == limiter.Limited {
		what = "Too many requests."
	}
	body.Message = fmt.Sprintf("%s Try again in %d s.", what, body.RetryAfter)
	c.Response.Header.Add("X-Adaptived-Reason", body.Error) // nginx can pass on headers, but no body
	status := fasthttp.StatusTooManyRequests
	if string(c.QueryArgs().Peek("deny_status")) == "403" {
		status = fasthttp.StatusForbidden
	}
	sendJSON(c, status, body)
}
