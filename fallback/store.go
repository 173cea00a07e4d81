// Package fallback keeps checks answered when Redis is not.
//
// Its [Store] asks Redis and remembers each key's last answer in an LRU. When a node fails, checks
// on that node's keys are decided from the remembered balances. Each daemon then spends only its
// share of a limit, and charges what it spent to Redis afterwards. If no Redis is configured, the
// same LRU is the only store.
package fallback

import (
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// Options configure a Store.
type Options struct {
	Conn    *redisconn.Conn     // nil keeps everything in memory
	Observe func(time.Duration) // called with the duration of each round trip for checks
	ID      string              // this daemon's ID, unique in the fleet
	MaxKeys int
	Now     func() time.Time
	Log     *slog.Logger
}

// A Store decides requests. With Redis, [Store.Run] must be running.
type Store struct {
	conn  *redisconn.Conn
	redis *buckets.Redis
	id    string
	now   func() time.Time
	epoch time.Time

	cache    *cache
	breakers breakers
	fleet    fleetSize
	split    atomic.Bool
	skew     atomic.Int64 // Redis's clock minus the local one, in microseconds
}

// New returns a store whose daemons split each limit in an outage.
func New(o Options) *Store {
	s := &Store{conn: o.Conn, id: o.ID, now: o.Now, epoch: o.Now(), cache: newCache(o.MaxKeys)}
	s.breakers.log = o.Log
	s.split.Store(true)
	if o.Conn != nil {
		s.redis = buckets.NewRedis(o.Conn, o.Observe)
	}
	return s
}

// SetSplit chooses whether an outage leaves this daemon its share of each
// limit, or all of it.
func (s *Store) SetSplit(split bool) { s.split.Store(split) }

// Do decides the request, within the Redis timeout from its start.
func (s *Store) Do(r *Request) {
	whole := r.part(0, len(r.Charges))
	switch {
	case s.redis == nil:
		r.Allowed, r.Source = s.applyLocal(r.op, whole, Memory, false), Memory
	case s.slotEnd(r, 0) == len(r.Charges):
		r.Allowed, r.Source = s.apply(r.op, whole, r.start)
	default:
		s.doTogether([]*Request{r})
	}
}

// DoAll decides the requests in order and independently, in as few round trips to Redis as it can.
// They must have the same start and the same GiveUp.
func (s *Store) DoAll(requests []*Request) {
	if len(requests) > 1 && s.redis != nil {
		s.doTogether(requests)
		return
	}
	for _, r := range requests {
		s.Do(r)
	}
}

// apply decides the charges of one Cluster slot: in Redis if possible, and otherwise from memory.
func (s *Store) apply(op buckets.Op, p part, start time.Time) (allowed bool, source Source) {
	b := s.breaker(p.charges[0].Key)
	if !s.shouldAsk(b, op, p, start) {
		return s.applyLocal(op, p, Fallback, true), Fallback
	}
	var o buckets.Outcome
	o.Allowed, o.At, o.Err = s.redis.Apply(s.callFor(op, p, start))
	return s.conclude(b, op, p, start, o)
}

// shouldAsk reports whether to ask Redis about a part.
func (s *Store) shouldAsk(b *breaker, op buckets.Op, p part, start time.Time) bool {
	return !b.open.Load() && (!op.Deniable() || !b.unsettled(start) || !s.overShare(p))
}

// callFor returns the Redis call that decides a part, and moves the part's debts into that call.
func (s *Store) callFor(op buckets.Op, p part, start time.Time) buckets.Call {
	s.collect(p)
	call, until := s.call(op, p.charges, start), s.waitUntil(start, p.giveUp)
	if until.Before(call.Deadline) {
		call.GiveUp = until
	}
	if op == buckets.Take && slices.ContainsFunc(p.notes, func(n note) bool { return n.mode == Deny }) {
		// After the deadline, mode Deny has denied the check, so Redis must not charge it late.
		call.Expiry = s.micros(until) + s.skew.Load()
	}
	return call
}

// conclude handles the outcome of a part's Redis call. If the call failed, it decides from memory.
func (s *Store) conclude(b *breaker, op buckets.Op, p part, start time.Time, o buckets.Outcome) (allowed bool, source Source) {
	allowed, err := o.Allowed, o.Err
	if err == nil {
		b.succeed(s.now)
		unsettled := b.unsettled(start)
		if unsettled && op == buckets.Take && b.failedSince(start) && s.allOnShare(p) {
			return s.applyLocal(op, p, Fallback, !allowed), Fallback
		}
		if s.remember(op, p, allowed, o.At, unsettled) {
			return allowed, Redis
		}
		return s.applyLocal(op, p, Fallback, false), Fallback
	}
	s.countFailure(b, p.charges[0].Key, start, err)
	if !redisconn.MayHaveRun(err) {
		s.restore(p.charges, buckets.Peek)
		return s.applyLocal(op, p, Fallback, true), Fallback
	}
	// Redis may have run the call, and must not be charged twice. The call therefore becomes a debt
	// only once it is known never to have run.
	unpaid, done := slices.Clone(p.charges), buckets.Peek
	s.restoreLeases(unpaid)
	allowed = s.applyLocal(op, p, Fallback, false)
	if allowed {
		done = op
	}
	redisconn.IfNeverRun(err, func() { s.restore(unpaid, done) })
	return allowed, Fallback
}

// countFailure counts a failure against a node. If the caller only stopped waiting early, the
// node is blamed later, and only if the call itself fails.
func (s *Store) countFailure(b *breaker, key buckets.Key, start time.Time, err error) {
	if errors.Is(err, redisconn.ErrImpatient) {
		redisconn.IfFailed(err, func(err error) { s.countFailure(b, key, start, err) })
	} else {
		b.fail(key, start, s.now(), err)
	}
}

// waitUntil returns when a caller stops waiting for Redis.
func (s *Store) waitUntil(start, giveUp time.Time) time.Time {
	if timeout := start.Add(s.conn.Timeout()); giveUp.IsZero() || timeout.Before(giveUp) {
		return timeout
	}
	return giveUp
}

func (s *Store) call(op buckets.Op, charges []buckets.Charge, start time.Time) buckets.Call {
	return buckets.Call{Op: op, Charges: charges, Deadline: start.Add(s.conn.Timeout()), Now: s.micros(start) + s.skew.Load()}
}

func (s *Store) breaker(key buckets.Key) *breaker {
	return s.breakers.of(s.conn.Node(s.redis.Slot(key)))
}

// micros converts t to Unix microseconds by the monotonic clock, so that a
// step of the wall clock neither refills nor stalls a bucket.
func (s *Store) micros(t time.Time) int64 {
	return s.epoch.UnixMicro() + t.Sub(s.epoch).Microseconds()
}

// Source returns what is deciding checks now: Fallback if any node is failing.
func (s *Store) Source() Source {
	switch {
	case s.redis == nil:
		return Memory
	case s.breakers.failing.Load() > 0:
		return Fallback
	}
	return Redis
}

// Health is the state of a Store.
type Health struct {
	Source    Source
	Outages   []Outage
	Instances int
	Keys      int
	Evictions int64
}

// Health returns the store's state.
func (s *Store) Health() Health {
	return Health{
		Source:    s.Source(),
		Outages:   s.breakers.outages(),
		Instances: s.Instances(),
		Keys:      s.cache.len(),
		Evictions: s.cache.evictions.Load(),
	}
}
