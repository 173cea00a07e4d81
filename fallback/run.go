package fallback

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// A probe is a real write: a Redis that is read-only or out of memory still
// answers PING.
var (
	probeLimit = buckets.NewLimit("\x00probe", buckets.TokenBucket, buckets.MaxCapacity, time.Second, buckets.MaxCapacity, 1)
	watchKey   = buckets.NewKey("\x00probe", nil)
)

// firstContact is how long a starting daemon waits for a slow Redis before it counts timeouts as failures.
const firstContact = time.Second

// Connect makes first contact with Redis, so that the first checks already
// know whether to use it.
func (s *Store) Connect(ctx context.Context) {
	if s.redis == nil {
		return
	}
	s.conn.Discover(ctx)
	// On a slow link, connecting and loading the scripts takes several timeouts.
	for end := s.now().Add(firstContact); s.now().Before(end); {
		if !errors.Is(s.probe(watchKey), redisconn.ErrTimeout) {
			break
		}
	}
	for range failuresToOpen {
		if s.watch(s.breaker(watchKey), watchKey) {
			s.heartbeat(ctx)
			return
		}
	}
}

// Run sends heartbeats, probes failing nodes and pays debts until ctx ends. It then spends up to a
// second more on the debts, and leaves the fleet.
func (s *Store) Run(ctx context.Context) {
	if s.redis == nil {
		return
	}
	var loops sync.WaitGroup
	loops.Go(func() { every(ctx, heartbeatEvery, func() { s.heartbeat(ctx) }) })
	loops.Go(func() { every(ctx, heartbeatEvery, func() { s.watch(s.breaker(watchKey), watchKey) }) })
	loops.Go(func() { every(ctx, probeEvery, s.probeUnhealthy) })
	loops.Go(func() { every(ctx, probeEvery/3, func() { s.handOver(ctx) }) })
	loops.Wait()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	s.repay(ctx)
	s.leave(ctx)
}

// watch probes a node whose breaker is closed, so that failures and recoveries are noticed
// even when no checks are coming in.
func (s *Store) watch(b *breaker, key buckets.Key) (up bool) {
	start := s.now()
	if b.open.Load() {
		return false
	}
	if err := s.probe(key); err != nil {
		b.fail(key, start, s.now(), err)
		return false
	}
	b.succeed(s.now)
	return true
}

func (s *Store) probeUnhealthy() {
	var probes sync.WaitGroup
	for _, b := range s.breakers.unhealthy() {
		probes.Go(func() {
			if !b.open.Load() {
				s.watch(b, b.probeKey())
				return
			}
			err := s.probe(b.probeKey())
			b.probed(s.now(), err)
		})
	}
	probes.Wait()
}

func (s *Store) probe(key buckets.Key) error {
	charge := []buckets.Charge{{Key: key, Limit: &probeLimit, Cost: 1}}
	_, _, err := s.redis.Apply(s.call(buckets.Take, charge, s.now()))
	return err
}

func every(ctx context.Context, period time.Duration, f func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			f()
		}
	}
}
