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

var errLongLimits = errors.New("adaptived: the caller-supplied limits are over 8 KiB, so the policy's limits apply")

// A middlewareCheck is the body of the middleware's check. Unlike in a Request, its cost may be 0.
type middlewareCheck struct {
	Key       string `json:"key"`
	Policy    string `json:"policy"`
	Cost      *int64 `json:"cost,omitempty"` // nil leaves it to the route's rule
	Limits    Limits `json:"limits,omitzero"`
	Preflight bool   `json:"preflight,omitempty"`
	route
}

// checkFor returns a check that the daemon can read, whatever the client sent. That matters because a
// check that fails lets its request through, past its limit.
func (o *MiddlewareOptions) checkFor(r *http.Request) middlewareCheck {
	q := middlewareCheck{
		Key:       hashIfInvalid(callOption(o.Key, r, "")),
		Policy:    cmp.Or(hashIfInvalid(callOption(o.PolicyFor, r, "")), o.Policy),
		Limits:    callOption(o.Limits, r, Limits{}),
		Preflight: isPreflight(r),
		route:     routeOf(r),
	}
	if q.Key == "" {
		q.Key = peer(r)
	}
	if cost := callOption(o.Cost, r, -1); cost >= 0 {
		q.Cost = new(min(cost, maxCost))
	}
	if len(q.Limits.object) > maxLimits {
		o.OnError(errLongLimits)
		q.Limits = Limits{}
	}
	return q
}

// callOption calls one of the functions in MiddlewareOptions, unless it is nil. A preflight has no
// credentials, so a function that expects a user may panic on it. For a preflight only, callOption
// recovers and returns otherwise.
func callOption[T any](f func(*http.Request) T, r *http.Request, otherwise T) (value T) {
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

// free reports whether the request costs nothing. An older daemon does not say so in its answer.
func (q middlewareCheck) free() bool { return q.Cost != nil && *q.Cost == 0 }

// without leaves out what an older daemon lacks.
func (q middlewareCheck) without(lacking features) middlewareCheck {
	if lacking&routes != 0 {
		q.route = route{}
	}
	if lacking&preflights != 0 {
		q.Preflight = false
	}
	if lacking&suppliedLimits != 0 {
		q.Limits = Limits{}
	}
	return q
}

// hashIfInvalid replaces text that is too long for the daemon, or is not UTF-8, with its hash.
func hashIfInvalid(text string) string {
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
