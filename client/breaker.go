package client

import (
	"errors"
	"net/http"
	"sync"
	"time"
)

const (
	failuresToOpen = 5 // in a row
	probeEvery     = time.Second
)

var errNotAsked = errors.New("adaptived: the daemon keeps failing, so it was not asked")

// A breaker keeps requests from waiting for a daemon that keeps failing. While it is open, one request
// in each probeEvery still asks the daemon, and any answer closes the breaker.
type breaker struct {
	mu        sync.Mutex
	failures  int
	nextProbe time.Time
}

func (b *breaker) allows(now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failures < failuresToOpen {
		return true
	}
	if now.Before(b.nextProbe) {
		return false
	}
	b.nextProbe = now.Add(probeEvery)
	return true
}

func (b *breaker) record(err error, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	// A refusal is an answer. Otherwise one client's invalid keys would open the breaker for all clients.
	if err == nil || refusal(err) != nil {
		b.failures = 0
		return
	}
	b.failures, b.nextProbe = b.failures+1, now.Add(probeEvery)
}

// refusal returns err if it blames the call rather than the daemon, and otherwise nil.
func refusal(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok && e.Status < http.StatusInternalServerError {
		return e
	}
	return nil
}
