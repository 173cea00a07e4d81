package client

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"unicode/utf8"
)

const (
	maxKey    = 1024
	maxCost   = 1_000_000_000
	maxLimits = 8 << 10 // as JSON
)

var errLongLimits = errors.New("adaptived: a key's own limits are over 8 KiB, so the policy's apply")

// A question is the middleware's check. Unlike a Request's, its cost may be 0.
type question struct {
	Key       string `json:"key"`
	Policy    string `json:"policy"`
	Cost      *int64 `json:"cost,omitempty"` // nil leaves it to the route's rule
	Limits    Limits `json:"limits,omitzero"`
	Preflight bool   `json:"preflight,omitempty"`
	route
}

// question returns a check that the daemon can read, whatever the client sent.
// A check that fails lets its request through, and so past its limit.
func (o *MiddlewareOptions) question(r *http.Request) question {
	q := question{
		Key:       fit(consult(o.Key, r, "")),
		Policy:    cmp.Or(fit(consult(o.PolicyFor, r, "")), o.Policy),
		Limits:    consult(o.Limits, r, Limits{}),
		Preflight: isPreflight(r),
		route:     routeOf(r),
	}
	if q.Key == "" {
		q.Key = peer(r)
	}
	if cost := consult(o.Cost, r, -1); cost >= 0 {
		q.Cost = new(min(cost, maxCost))
	}
	if len(q.Limits.object) > maxLimits {
		o.OnError(errLongLimits)
		q.Limits = Limits{}
	}
	return q
}

// consult calls one of the application's functions, if it has it. A preflight has no
// credentials, so a function that takes a user for granted may panic, which is no fault of the request.
func consult[T any](f func(*http.Request) T, r *http.Request, otherwise T) (value T) {
	if f == nil {
		return otherwise
	}
	if isPreflight(r) {
		defer func() {
			if recover() != nil {
				value = otherwise
			}
		}()
	}
	return f(r)
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}

// free says that the request costs nothing, which an older daemon would not.
func (q question) free() bool { return q.Cost != nil && *q.Cost == 0 }

// without leaves out what an older daemon lacks.
func (q question) without(lacking features) question {
	if lacking&routes != 0 {
		q.route = route{}
	}
	if lacking&preflights != 0 {
		q.Preflight = false
	}
	if lacking&ownLimits != 0 {
		q.Limits = Limits{}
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
