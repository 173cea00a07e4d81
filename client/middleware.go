package client

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/http"
	"sync/atomic"
	"time"
)

// MiddlewareOptions configure [Client.Middleware].
type MiddlewareOptions struct {
	// Policy is the policy to check under; "" means "default". Reports go to its target.
	Policy string
	// Key says whom a request is from. Where it is nil or returns "", the key is
	// the peer's IPv4 address or IPv6 /64.
	Key func(*http.Request) string
	// OnError is called each time that the daemon could not be used. Where it is
	// nil, one error a minute goes to slog's default logger.
	OnError func(error)
	// PolicyFor chooses each request's policy. Policy applies where it is nil, or
	// returns "" or a name that the daemon lacks.
	PolicyFor func(*http.Request) string
	// Cost prices each request, and 0 is free. Where it is nil or returns a negative
	// number, the cost is that in the route's rule, or else 1.
	Cost func(*http.Request) int64
	// Limits returns caller-supplied rates for the request's key. The policy's rates apply where it is
	// nil, or returns no rates or an invalid one.
	Limits func(*http.Request) Limits
	// Skip picks the requests that go ahead with no check and no report.
	Skip func(*http.Request) bool
	// Refuse answers a denied request, whose rate-limit headers are already set.
	// Where it is nil, the function [Refuse] is used.
	Refuse func(http.ResponseWriter, *http.Request, Decision)
}

// Middleware protects a handler. For each request it makes a check, sets the
// rate-limit headers, and answers 429 or waits out a leaky bucket's delay. If
// the daemon does not answer within the client's timeout, the request goes ahead.
// After five such failures in a row only one request a second asks, until one is answered.
//
// A check has the request's method and path, and inside an [http.ServeMux] its pattern.
// The handler can read the answer with [DecisionFrom]. If that has a lease, the middleware
// renews it while the request lasts, and then releases it with the handler's status.
//
// In the background, the middleware reports the handler's latencies and 5xx answers, and the requests
// in flight. Those reports let the limits follow the load. Time spent waiting for the client is left
// out, and a client that disconnects does not count as an error. A streamed answer is timed until its
// first flush, and a hijacked connection is not timed. A request that passes several middlewares is
// checked by each, but only one reports its latency.
func (c *Client) Middleware(o MiddlewareOptions) func(http.Handler) http.Handler {
	compat := &compat{onOld: o.OnError}
	if o.OnError == nil {
		o.OnError, compat.onOld = logSparingly(), warnOfOld
	}
	if o.Refuse == nil {
		o.Refuse = Refuse
	}
	o.Policy = cmp.Or(o.Policy, "default")
	m := &middleware{o, c, compat, newReporter(c, compat, o.OnError)}
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { m.handle(next, w, r) })
	}
}

func logSparingly() func(error) {
	var last atomic.Int64 // in Unix seconds
	return func(err error) {
		if now, then := time.Now().Unix(), last.Load(); now-then >= 60 && last.CompareAndSwap(then, now) {
			slog.Warn("a call to adaptived failed, so requests may not get their limits", "error", err)
		}
	}
}

type middleware struct {
	MiddlewareOptions
	client   *Client
	compat   *compat
	reporter *reporter
}

func (m *middleware) handle(next http.Handler, w http.ResponseWriter, r *http.Request) {
	v := visitOf(r.Context())
	if callOption(m.Skip, r, false) {
		v.admission.withdraw()
		next.ServeHTTP(w, r)
		return
	}
	if r.Context().Err() != nil {
		v.admission.withdraw()
		giveUp(w)
		return
	}
	q := m.checkFor(r)
	d, err := m.decide(r.Context(), &q)
	maps.Copy(w.Header(), d.Header)
	switch {
	case d.Allowed:
		v.decision = &d
		timed := v.admit(m.reporter, d.Policy, d.Tag, d.Free || q.free())
		m.holding(d, w, r, func(w http.ResponseWriter) { v.serve(next, w, r, timed, d.Delay) })
	case err == nil:
		v.admission.withdraw()
		m.Refuse(w, r, d)
	case refusal(err) == nil:
		m.OnError(err)
		timed := v.admit(m.reporter, q.Policy, "", q.free())
		v.serve(next, w, r, timed, 0)
	case refusedAs(err, "invalid_key"): // failing open would let a client skip its limit
		v.admission.withdraw()
		writeProblem(w, http.StatusBadRequest, "invalid_key", "The request does not say whom it is from.", 0)
	default: // it goes ahead unchecked, and with no report, which would be refused too
		m.OnError(err)
		v.serve(next, w, r, false, 0)
	}
}

// decide checks a request. If the daemon refuses the result of PolicyFor or Limits, decide asks again
// without it. Otherwise an unknown plan or an invalid rate would mean no limit at all.
func (m *middleware) decide(ctx context.Context, q *middlewareCheck) (Decision, error) {
	for {
		d, err := m.ask(ctx, *q)
		switch {
		case refusedAs(err, "unknown_policy") && q.Policy != m.Policy:
			q.Policy, q.Limits = m.Policy, Limits{}
		case refusedAs(err, "invalid_limits") && q.Limits != Limits{}:
			q.Limits = Limits{}
		default:
			return d, err
		}
		m.OnError(err)
	}
}

// ask ignores the request's deadline. If that deadline were shorter than the client's timeout, the
// breaker would never learn that the daemon is silent, and every request would run out of time.
func (m *middleware) ask(ctx context.Context, q middlewareCheck) (d Decision, err error) {
	if !m.client.breaker.allows(time.Now()) {
		return Decision{}, errNotAsked
	}
	err = m.compat.call(func(lacking features) error {
		d, err = m.client.batcher.check(context.WithoutCancel(ctx), encode(q.without(lacking)))
		return err
	})
	return d, err
}
