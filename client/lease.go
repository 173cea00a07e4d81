package client

import (
	"context"
	"net/http"
	"sync"
	"time"
)

const (
	renewalsPerTTL    = 3 // so that a lease survives one failed renewal
	releaseRetries    = 2
	retryReleaseAfter = 250 * time.Millisecond
)

type leaseCall struct {
	Lease  string `json:"lease"`
	Status int    `json:"status,omitempty"`
}

// Release ends a decision's lease, which frees its place under in_flight. The status is that of
// the request's answer, for count_statuses; with 0 the attempt stays counted. Release is safe
// to repeat, and does nothing for the lease "".
func (c *Client) Release(ctx context.Context, lease string, status int) error {
	return c.callLease(ctx, "/release", leaseCall{lease, status})
}

// Renew makes a lease last for its LeaseTTL from now. If it has expired or been released,
// the error is an [*Error] with the code "lease_ended". Renew does nothing for the lease "".
func (c *Client) Renew(ctx context.Context, lease string) error {
	return c.callLease(ctx, "/renew", leaseCall{Lease: lease})
}

func (c *Client) callLease(ctx context.Context, path string, call leaseCall) error {
	if call.Lease == "" {
		return nil
	}
	_, _, err := c.postInTime(ctx, path, encode(call))
	return err
}

// holding calls serve, and holds the decision's lease for as long as the request lasts.
func (m *middleware) holding(d Decision, w http.ResponseWriter, r *http.Request, serve func(http.ResponseWriter)) {
	if d.Lease == "" {
		serve(w)
		return
	}
	lw := &leaseWriter{ResponseWriter: w, request: r, lease: m.hold(d)}
	panicked := true
	defer func() { lw.finish(panicked) }()
	serve(lw)
	panicked = false
}

// A heldLease renews itself until it is released.
type heldLease struct {
	client  *Client
	onError func(error)
	id      string
	every   time.Duration

	mu       sync.Mutex
	renewal  *time.Timer
	released bool
}

func (m *middleware) hold(d Decision) *heldLease {
	l := &heldLease{client: m.client, onError: m.OnError, id: d.Lease, every: max(d.LeaseTTL/renewalsPerTTL, time.Millisecond)}
	l.schedule(l.every)
	return l
}

// schedule plans the next renewal, unless the lease has been released.
func (l *heldLease) schedule(after time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.released {
		l.renewal = time.AfterFunc(after, l.renew)
	}
}

func (l *heldLease) renew() {
	began := time.Now()
	err := l.client.Renew(context.Background(), l.id)
	if refusal(err) == nil {
		l.schedule(l.every - time.Since(began))
	}
	l.mu.Lock()
	overtaken := l.released // a release during the renewal explains the error
	l.mu.Unlock()
	if err != nil && !overtaken {
		l.onError(err)
	}
}

// release waits for the daemon for no longer than the client's timeout. Only the first call counts.
func (l *heldLease) release(status int) {
	l.mu.Lock()
	again := l.released
	l.released = true
	l.renewal.Stop()
	l.mu.Unlock()
	if again {
		return
	}
	if status > 599 { // net/http allows more than the daemon does
		status = 0
	}
	l.tryRelease(status, releaseRetries)
}

func (l *heldLease) tryRelease(status, retries int) {
	err := l.client.batcher.release(l.id, status)
	if err == nil {
		return
	}
	l.onError(err)
	if refusal(err) == nil && retries > 0 {
		time.AfterFunc(retryReleaseAfter, func() { l.tryRelease(status, retries-1) })
	}
}
