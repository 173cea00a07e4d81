package client

import (
	"cmp"
	"context"
	"fmt"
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
	// OnError is told each time that the daemon could not be used. Where it is
	// nil, one error a minute goes to slog's default logger.
	OnError func(error)
	// PolicyFor chooses each request's policy. Policy applies where it is nil, or
	// returns "" or a name that the daemon lacks.
	PolicyFor func(*http.Request) string
	// Cost prices each request, and 0 is free. Where it is nil or returns a negative number, the cost is 1.
	Cost func(*http.Request) int64
}

// Middleware protects a handler. For each request it makes a check, sets the
// rate-limit headers, and answers 429 or waits out a leaky bucket's delay. If
// the daemon does not answer within the client's timeout, the request goes ahead.
// After five such failures in a row only one request a second asks, until one is answered.
//
// A check has the request's method and path, and inside an [http.ServeMux] its pattern.
//
// It reports the handler's latencies and 5xx answers, and the requests in flight, in
// the background, which is what lets the limits follow the load. Time spent waiting
// for the client is left out, and a client's leaving is no error. A streamed answer
// counts until its first flush, and a hijacked connection is not timed.
func (c *Client) Middleware(o MiddlewareOptions) func(http.Handler) http.Handler {
	if o.OnError == nil {
		o.OnError = logSparingly()
	}
	o.Policy = cmp.Or(o.Policy, "default")
	compat := &compat{onOld: o.OnError}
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
	if r.Context().Err() != nil {
		giveUp(w)
		return
	}
	q := m.question(r)
	d, err := m.ask(r, q)
	if refusedAs(err, "unknown_policy") && q.Policy != m.Policy {
		m.OnError(err)
		q.Policy = m.Policy // or an unknown plan would have no limit
		d, err = m.ask(r, q)
	}
	maps.Copy(w.Header(), d.Header)
	switch {
	case d.Allowed:
		serve(next, w, r, m.reporter.admit(d.Policy, d.Tag), d.Delay)
	case err == nil:
		seconds := int64((d.RetryAfter + time.Second - 1) / time.Second)
		refuse(w, http.StatusTooManyRequests, d.Reason, explain(d.Reason, seconds), seconds)
	case refusal(err) == nil:
		m.OnError(err)
		serve(next, w, r, m.reporter.admit(q.Policy, ""), 0)
	case refusedAs(err, "invalid_key"): // failing open would let a client skip its limit
		refuse(w, http.StatusBadRequest, "invalid_key", "The request does not say whom it is from.", 0)
	case r.Context().Err() != nil:
		giveUp(w)
	default: // it goes ahead unchecked, and with no report, which would be refused too
		m.OnError(err)
		next.ServeHTTP(w, r)
	}
}

// ask outlasts the request's own deadline. If that is the shorter, the breaker would
// otherwise never learn of a silent daemon, and every request would run out of time.
func (m *middleware) ask(r *http.Request, q question) (d Decision, err error) {
	if !m.client.breaker.allows(time.Now()) {
		return Decision{}, errNotAsked
	}
	err = m.compat.call(func(withRoutes bool) error {
		if !withRoutes {
			q.route = route{}
		}
		d, err = decide(context.WithoutCancel(r.Context()), m.client, "/check", q)
		return err
	})
	m.client.breaker.record(err, time.Now())
	return d, err
}

// explain words a denial for the end client.
func explain(reason string, seconds int64) string {
	switch reason {
	case "blocked":
		return "This client is blocked."
	case "cost_exceeds_limit":
		return "This request costs more than the limit allows."
	case "limited":
		return fmt.Sprintf("Too many requests. Try again in %d s.", seconds)
	}
	return fmt.Sprintf("The service is busy. Try again in %d s.", seconds)
}

// giveUp answers a request whose context has ended. If a deadline ended it, the
// client is still there, and silence would read as 200.
func giveUp(w http.ResponseWriter) {
	refuse(w, http.StatusServiceUnavailable, "timeout", "The request ran out of time before its turn.", 0)
}

func refuse(w http.ResponseWriter, status int, code, message string, retryAfter int64) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	fmt.Fprintf(w, `{"error":%q,"message":%q,"retry_after":%d}`+"\n", code, message, retryAfter)
}

// serve waits out the delay, runs the handler, and ends the admission.
func serve(next http.Handler, w http.ResponseWriter, r *http.Request, a admission, delay time.Duration) {
	if delay > 0 {
		select {
		case <-time.After(delay):
		case <-r.Context().Done():
		}
	}
	if r.Context().Err() != nil {
		a.cancelled(0, false)
		giveUp(w)
		return
	}
	timed := &timedWriter{ResponseWriter: w, ctx: r.Context(), admission: a, watch: stopwatch{since: time.Now()}}
	inner := r
	if r.Body != nil && r.Body != http.NoBody {
		inner = r.WithContext(r.Context()) // a copy, as the server looks at its own body's type
		inner.Body = timedBody{r.Body, &timed.watch}
	}
	panicked := true
	defer func() {
		timed.finish(panicked)
		if inner != r { // for the server to remove uploads, and for outer middleware
			r.MultipartForm, r.Pattern = inner.MultipartForm, inner.Pattern
		}
	}()
	next.ServeHTTP(timed, inner)
	panicked = false
}
