package fallback

import (
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
)

// A stall is a failure of Redis that ends before any breaker has opened. Redis then answers the
// waiting checks, and the next ones, before it has been told what the fleet admitted from memory.
// So until the node has settled, a key that was admitted from memory needs room both in Redis and
// in this daemon's share. The shares add up to the limit, so the limit holds.
//
// Checks that were waiting during the stall are decided by the share alone, as if they too
// had timed out, because Redis runs them in any order and may give one daemon's share to
// another.

// onShare reports whether a key was admitted from memory in the current stall. An admission older
// than longest does not count, because a failure of that length would have opened the breaker.
func (s *Store) onShare(e *entry, now int64) bool {
	longest := failuresToOpen*(s.conn.Timeout()+probeEvery) + settleTime
	return e != nil && e.sharedAt > 0 && time.Duration(now-e.sharedAt)*time.Microsecond < longest
}

func (s *Store) allOnShare(p part) bool {
	defer s.cache.unlock(s.cache.lock(p.charges))
	s.cache.find(p)
	now := s.micros(s.now())
	return !slices.ContainsFunc(p.notes, func(n note) bool { return !s.onShare(n.entry, now) })
}

// overShare reports whether the part has a key whose share has no room for it.
func (s *Store) overShare(p part) bool {
	defer s.cache.unlock(s.cache.lock(p.charges))
	s.cache.find(p)
	return !s.applyShare(buckets.Peek, p, s.micros(s.now()))
}

// applyShare applies op to the share of each key for which onShare is true. It leaves the part's
// results unchanged. The caller holds the locks.
func (s *Store) applyShare(op buckets.Op, p part, now int64) (allowed bool) {
	var shared part
	for i, n := range p.notes {
		if s.onShare(n.entry, now) {
			shared.charges, shared.notes = append(shared.charges, p.charges[i]), append(shared.notes, n)
			shared.charges[len(shared.charges)-1].Lenient = true // using up a share must not start a lockout
		}
	}
	return shared.charges == nil || s.decide(op, shared, now, Fallback)
}
