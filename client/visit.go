package client

import (
	"context"
	"net/http"
	"time"
)

// A visit is what the middlewares that a request has passed so far know about it. Each middleware
// copies the visit from the request's context, and passes the changed copy on.
type visit struct {
	decision  *Decision  // the latest
	admission *admission // the one that is to report the request's latency
}

type visitKey struct{}

func visitOf(ctx context.Context) visit {
	v, _ := ctx.Value(visitKey{}).(visit)
	return v
}

// DecisionFrom returns the decision that let a request through, given the request's context.
// Behind several middlewares it is the innermost. There is none if the request was not checked.
func DecisionFrom(ctx context.Context) (Decision, bool) {
	if d := visitOf(ctx).decision; d != nil {
		return *d, true
	}
	return Decision{}, false
}

// admit reports whether the calling middleware should time the request. The innermost middleware that
// has a tag times it, or the outermost if none has a tag. A free request is not timed, because a few
// instant answers would hide a slow service.
func (v *visit) admit(r *reporter, policy, tag string, free bool) (timed bool) {
	if !free && tag == "" && v.admission != nil {
		return false
	}
	v.admission.withdraw()
	if !free {
		v.admission = r.admit(policy, tag)
	}
	return !free
}

// serve waits out the delay, and runs the handler.
func (v visit) serve(next http.Handler, w http.ResponseWriter, r *http.Request, timed bool, delay time.Duration) {
	if delay > 0 {
		select {
		case <-time.After(delay):
		case <-r.Context().Done():
		}
	}
	if r.Context().Err() != nil {
		v.admission.withdraw()
		giveUp(w)
		return
	}
	inner := r.WithContext(context.WithValue(r.Context(), visitKey{}, v))
	defer func() { // for the server to remove uploads, and for outer middleware
		r.MultipartForm, r.Pattern = inner.MultipartForm, inner.Pattern
	}()

	// An untimed request gets this writer too, so that a handler can do the same with every request.
	tw := &timedWriter{ResponseWriter: w, ctx: r.Context(), watch: stopwatch{since: time.Now()}}
	if timed {
		tw.admission = v.admission
	}
	if r.Body != nil && r.Body != http.NoBody {
		inner.Body = timedBody{r.Body, &tw.watch}
	}
	panicked := true
	defer func() { tw.finish(panicked) }()
	next.ServeHTTP(tw, inner)
	panicked = false
}
