package engine

import (
	"context"
	"time"

	"github.com/adaptived/adaptived/internal/limiter"
)

// maxReleases bounds the queue of leases to release. releaseBatch bounds the leases that one call to the
// store releases.
const maxReleases, releaseBatch = 4096, 256

// Release ends a lease in the background, so that the access log reader need not wait for Redis. It blocks
// only while the queue is full. It must not be called after Stop.
func (e *Engine) Release(text string, status int) error {
	lease, err := limiter.ParseLease(text)
	if err == nil {
		e.releases <- limiter.Ending{Lease: lease, Status: status}
	}
	return err
}

// runReleases releases the queued leases. It returns once ctx has ended and the queue is empty.
func (e *Engine) runReleases(ctx context.Context) {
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
