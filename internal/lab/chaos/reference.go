package chaos

import (
	"context"
	"net/http"
	"time"
)

// The reference daemon has no Redis, so no fault affects it. Any delay in its answers comes from
// the machine, and the other daemons are allowed that delay on top of their promises.

const (
	referenceEvery = 5 * time.Millisecond
	// A check can be delayed twice: before it waits for Redis, and after.
	delaysPerCheck = 2
)

// measureMachineDelay records the reference daemon's longest delay, counted from when each request was due.
func (t *trial) measureMachineDelay(ctx context.Context, stop <-chan struct{}) {
	for {
		due := time.Now().Add(referenceEvery)
		select {
		case <-stop:
			return
		case <-time.After(referenceEvery):
		}
		if _, err := t.fleet.reference.Do(ctx, http.MethodGet, "/healthz", ""); err != nil {
			continue // a failed request does not measure a delay
		}
		t.mu.Lock()
		t.machine = max(t.machine, time.Since(due))
		t.mu.Unlock()
	}
}
