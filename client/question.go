package client

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/netip"
	"unicode/utf8"
)

const (
	maxKey  = 1024
	maxCost = 1_000_000_000
)

// A question is the middleware's check. Unlike a Request's, its cost may be 0.
type question struct {
	Key    string `json:"key"`
	Policy string `json:"policy"`
	Cost   int64  `json:"cost"`
	route
}

// question has a key, a cost and a route that the daemon accepts, whatever the client
// sent. A refused check fails open, and would let the client skip its limit.
func (o *MiddlewareOptions) question(r *http.Request) question {
	q := question{Cost: 1, route: routeOf(r)}
	if o.Key != nil {
		q.Key = fit(o.Key(r))
	}
	if q.Key == "" {
		q.Key = peer(r)
	}
	if o.PolicyFor != nil {
		q.Policy = fit(o.PolicyFor(r))
	}
	q.Policy = cmp.Or(q.Policy, o.Policy)
	if o.Cost != nil {
		if cost := o.Cost(r); cost >= 0 {
			q.Cost = min(cost, maxCost)
		}
	}
	return q
}

func fit(text string) string {
	if len(text) > maxKey || !utf8.ValidString(text) {
		return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(text)))
	}
	return text
}

// peer returns the client's IPv4 address or IPv6 /64.
func peer(r *http.Request) string {
	from, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return "127.0.0.1" // a Unix socket
	}
	addr := from.Addr().Unmap().WithZone("")
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked().Addr().String()
}
