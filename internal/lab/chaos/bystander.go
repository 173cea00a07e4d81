package chaos

import (
	"context"
	"net/http"
	"time"
)

// The bystander is a daemon that has no Redis and meets no fault. Whatever delays
// its answers is the machine's doing, and is not held against the others.

const (
	bystanderEvery = 5 * time.Millisecond
	// A late check can meet that delay twice: before its wait for Redis, and after.
	delaysPerCheck = 2
)

// timeMachine notes the bystander's longest delay, counted from when each request was due.
func (t *trial) timeMachine(ctx context.Context, stop <-chan struct{}) {
	for {
		due := time.Now().Add(bystanderEvery)
		select {
		case <-stop:
			return
		case <-time.After(bystanderEvery):
		}
		if _, err := t.fleet.bystander.Do(ctx, http.MethodGet, "/healthz", ""); err != nil {
			continue // it excuses nothing
		}
		t.mu.Lock()
		t.machine = max(t.machine, time.Since(due))
		t.mu.Unlock()
	}
}
