package client

import (
	"errors"
	"net/http"
	"sync"
	"time"
)

const (
	failuresToOpen = 5 // in a row
	trialEvery     = time.Second
)

var errNotAsked = errors.New("adaptived: the daemon keeps failing, so it was not asked")

// A breaker spares requests the wait for a daemon that keeps failing. While it
// is open, one request in each trialEvery still asks, and any answer closes it.
type breaker struct {
	mu        sync.Mutex
	failures  int
	nextTrial time.Time
}

func (b *breaker) allows(now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failures < failuresToOpen {
		return true
	}
	if now.Before(b.nextTrial) {
		return false
	}
	b.nextTrial = now.Add(trialEvery)
	return true
}

func (b *breaker) record(err error, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	// A refusal is an answer. Otherwise one client's bad keys would open it for all.
	if err == nil || refusal(err) != nil {
		b.failures = 0
		return
	}
	b.failures, b.nextTrial = b.failures+1, now.Add(trialEvery)
}

// refusal returns err if it blames the call rather than the daemon, and otherwise nil.
func refusal(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok && e.Status < http.StatusInternalServerError {
		return e
	}
	return nil
}
