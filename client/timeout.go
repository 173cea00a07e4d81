package client

import (
	"context"
	"runtime"
	"time"
)

const timeoutParts = 10

// withTimeout is context.WithTimeout for a process that may be overloaded. In such a process, the
// goroutine that has the answer waits in the scheduler's queue while a timer runs ahead of it, so
// checks would fail open just when they are needed. This timeout is ten short timers in a row, and
// goes to the back of that queue between them.
func withTimeout(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	part := d / timeoutParts
	timer := time.AfterFunc(part, func() {
		for range timeoutParts - 1 {
			runtime.Gosched()
			select {
			case <-ctx.Done():
				return
			case <-time.After(part):
			}
		}
		cancel(context.DeadlineExceeded)
	})
	return ctx, func() { timer.Stop(); cancel(nil) }
}
