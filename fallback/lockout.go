package fallback

import (
	"slices"

	"github.com/adaptived/adaptived/buckets"
)

// A key that uses up a daemon's share may be well within its limit, and must not be locked out for
// that. So while a key spends from a share, its checks are also counted against the whole limit
// (balance.whole), as Redis would count them if this daemon were alone. Only exceeding the whole
// limit starts a lockout.

// judgeLockouts makes the part's charges lenient, unless they exceed the whole limit. The caller
// holds the locks.
func (s *Store) judgeLockouts(op buckets.Op, p part, now int64) {
	if !slices.ContainsFunc(p.notes, func(n note) bool { return n.limit.BlockFor > 0 && s.weight(Fallback, n.mode) > 1 }) {
		return
	}
	// Limits without lockouts are included, because a check that one limit denies counts against none.
	alone := make([]buckets.Charge, len(p.notes))
	for i, n := range p.notes {
		bal := n.entry.balance(n.limit)
		if bal.whole == nil {
			bal.whole = new(bal.state.Clone())
		}
		alone[i] = buckets.Charge{Limit: n.limit, State: *bal.whole, Cost: n.cost, Lease: p.charges[i].Lease}
		if n.mode == Deny && op == buckets.Take {
			op = buckets.Peek
		}
	}
	buckets.Apply(op, now+p.notes[0].entry.skew, alone)
	for i, n := range p.notes {
		n.entry.balance(n.limit).whole, p.charges[i].Lenient = new(alone[i].State), alone[i].Locked == 0
	}
}

// recordLockout records a lockout that the charge has just started, as a debt to Redis. Telling Redis
// twice is harmless, because a running lockout is never prolonged.
func (s *Store) recordLockout(c *buckets.Charge, e *entry, at int64) {
	if c.Locked > 0 && c.Locked == c.Limit.BlockFor {
		s.amend(e, e.balance(c.Limit), buckets.Amends{LockedAt: at})
		s.cache.setDebtor(c.Key, e)
	}
}
