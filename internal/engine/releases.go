package engine

import (
	"context"
	"time"

	"github.com/adaptived/adaptived/internal/limiter"
)

// maxReleases bounds the leases that wait to be released, and releaseBatch those in one trip to the store.
const maxReleases, releaseBatch = 4096, 256

// Release ends a lease in the background, so that a log's reader need not wait for Redis.
// It waits only while the queue is full. It must not be called after Stop.
func (e *Engine) Release(text string, status int) error {
	lease, err := limiter.ParseLease(text)
	if err == nil {
		e.releases <- limiter.Ending{Lease: lease, Status: status}
	}
	return err
}

// release empties the queue, until ctx has ended and nothing waits.
func (e *Engine) release(ctx context.Context) {
	var batch []limiter.Ending
	for ctx.Err() == nil || len(e.releases) > 0 {
		select {
		case <-ctx.Done():
		case first := <-e.releases:
			for batch = append(batch[:0], first); len(batch) < releaseBatch && len(e.releases) > 0; {
				batch = append(batch, <-e.releases)
			}
			e.Limiter.Release(batch, time.Now())
		}
	}
}
