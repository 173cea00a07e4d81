package fallback

import (
	"slices"

	"github.com/adaptived/adaptived/buckets"
)

// A key that uses up a daemon's share may be well within its limit, and must not be
// locked out for that. So a slot on a share also counts against the whole limit, as
// Redis would if this daemon were alone, and only a breach of that starts a lockout.

// judgeBreaches makes the part's charges lenient, unless they breach the whole limit.
// The caller holds the locks.
func (s *Store) judgeBreaches(op buckets.Op, p part, now int64) {
	if !slices.ContainsFunc(p.notes, func(n note) bool { return n.limit.BlockFor > 0 && s.weight(Fallback, n.mode) > 1 }) {
		return
	}
	// Limits without lockouts are included, because a check that one limit denies counts against none.
	alone := make([]buckets.Charge, len(p.notes))
	for i, n := range p.notes {
		sl := n.entry.slot(n.limit)
		if sl.whole == nil {
			sl.whole = new(sl.state.Clone())
		}
		alone[i] = buckets.Charge{Limit: n.limit, State: *sl.whole, Cost: n.cost, Lease: p.charges[i].Lease}
		if n.mode == Deny && op == buckets.Take {
			op = buckets.Peek
		}
	}
	buckets.Apply(op, now+p.notes[0].entry.skew, alone)
	for i, n := range p.notes {
		n.entry.slot(n.limit).whole, p.charges[i].Lenient = new(alone[i].State), alone[i].Locked == 0
	}
}

// bookLockout records, for Redis, a lockout that the charge has just begun. Telling Redis
// twice is harmless, because a running lockout is never prolonged.
func (s *Store) bookLockout(c *buckets.Charge, e *entry, at int64) {
	if c.Locked > 0 && c.Locked == c.Limit.BlockFor {
		s.amend(e, e.slot(c.Limit), buckets.Amends{LockedAt: at})
		s.cache.setDebtor(c.Key, e)
	}
}
