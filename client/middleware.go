package client

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"os"
	"time"
	"unicode/utf8"
)

const maxKey = 1024

// MiddlewareOptions configure [Client.Middleware].
type MiddlewareOptions struct {
	// Policy is the policy to check under; "" means "default". Reports go to its target.
	Policy string
	// Key says whom a request is from. Where it is nil or returns "", the key is
	// the peer's IPv4 address or IPv6 /64.
	Key func(*http.Request) string
	// OnError is told each time that the daemon could not be used. It may be nil.
	OnError func(error)
}

// Middleware protects a handler. For each request it makes a check, sets the
// rate-limit headers, and answers 429 or waits out a leaky bucket's delay. If
// the daemon does not answer within the client's timeout, the request goes ahead.
//
// It reports the handler's latencies and 5xx answers in the background, which is
// what lets the limits follow the load. Time spent waiting for the client is left
// out, and a client's leaving is no error. A streamed answer counts until its first
// flush, and a hijacked connection not at all.
func (c *Client) Middleware(o MiddlewareOptions) func(http.Handler) http.Handler {
	m := &middleware{client: c, MiddlewareOptions: o}
	if m.OnError == nil {
		m.OnError = func(error) {}
	}
	instance, _ := os.Hostname()
	m.reporter = &reporter{client: c, policy: cmp.Or(o.Policy, "default"), instance: instance, onError: m.OnError}
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if m.admit(w, r) {
				m.serve(next, w, r)
			}
		})
	}
}

type middleware struct {
	MiddlewareOptions
	client   *Client
	reporter *reporter
}

// admit reports whether the request may go ahead, and otherwise answers it.
func (m *middleware) admit(w http.ResponseWriter, r *http.Request) bool {
	d, err := m.client.Check(r.Context(), Request{Key: m.key(r), Policy: m.Policy})
	if refusal, ok := errors.AsType[*Error](err); ok && refusal.Code == "invalid_key" {
		// Failing open here would let a client skip its limit with a bad key.
		refuse(w, http.StatusBadRequest, "invalid_key", "The request does not say whom it is from.", 0)
		return false
	}
	if err != nil {
		if r.Context().Err() != nil {
			return gaveUp(w)
		}
		m.OnError(err)
		return true
	}
	maps.Copy(w.Header(), d.Header)
	if !d.Allowed {
		seconds := int64((d.RetryAfter + time.Second - 1) / time.Second)
		refuse(w, http.StatusTooManyRequests, d.Reason, explain(d.Reason, seconds), seconds)
		return false
	}
	if d.Delay > 0 {
		select {
		case <-time.After(d.Delay):
		case <-r.Context().Done():
			return gaveUp(w)
		}
	}
	return true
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

// gaveUp answers a request whose context has ended. If a deadline ended it, the
// client is still there, and silence would read as 200.
func gaveUp(w http.ResponseWriter) (admitted bool) {
	refuse(w, http.StatusServiceUnavailable, "timeout", "The request ran out of time before its turn.", 0)
	return false
}

func refuse(w http.ResponseWriter, status int, code, message string, retryAfter int64) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	fmt.Fprintf(w, `{"error":%q,"message":%q,"retry_after":%d}`+"\n", code, message, retryAfter)
}

// key returns one that the daemon accepts, whatever the client sent.
func (m *middleware) key(r *http.Request) (key string) {
	if m.Key != nil {
		key = m.Key(r)
	}
	if len(key) > maxKey || !utf8.ValidString(key) {
		return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(key)))
	}
	if key != "" {
		return key
	}
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return "127.0.0.1" // a Unix socket
	}
	addr := peer.Addr().Unmap().WithZone("")
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked().Addr().String()
}

func (m *middleware) serve(next http.Handler, w http.ResponseWriter, r *http.Request) {
	timed := &timedWriter{ResponseWriter: w, ctx: r.Context(), reporter: m.reporter, watch: stopwatch{since: time.Now()}}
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
