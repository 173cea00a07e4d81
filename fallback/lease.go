package fallback

import (
	"slices"

	"github.com/adaptived/adaptived/buckets"
)

// The slot of an InFlight limit holds only the leases that this daemon has given or renewed.
// In an outage, those count against its share of the places. Whatever it then does to a lease
// is booked for Redis, even if Redis may have heard of it, as a change can be applied twice.

// maxLeaseChanges bounds a slot's booked changes. The oldest go first: a lease that Redis is
// not told to end still lapses.
const maxLeaseChanges = 4096

func countsLeases(l *buckets.Limit) bool { return l.Algorithm == buckets.InFlight }

// shareOf returns a limit with one daemon's share of the places, which is at least one.
func shareOf(l *buckets.Limit, daemons int64) *buckets.Limit {
	if daemons == 1 {
		return l
	}
	share := *l
	share.Capacity = max(1, l.Capacity/daemons)
	return &share
}

// followLease keeps track of this daemon's leases, from an answer that Redis gave.
func (s *slot) followLease(op buckets.Op, answer *buckets.Charge, allowed bool, now int64) {
	own := [1]buckets.Charge{{Limit: s.limit, State: s.state}}
	switch {
	case op == buckets.Take && allowed && answer.Cost > 0, op == buckets.Renew && allowed:
		own[0].Changes = []buckets.LeaseChange{{ID: answer.Lease, At: now}}
	case op != buckets.Take && op != buckets.Overdraw:
		own[0].Changes = []buckets.LeaseChange{{ID: answer.Lease}}
	}
	buckets.Apply(buckets.Peek, now, own[:])
	// Any more than Redis counts were released on other daemons.
	s.state, s.whole = own[0].State.Newest(answer.Used), nil
}

// presumeHeld returns the change that lets a Release or a Renew go ahead without Redis. Another
// daemon may have given the lease, so it counts as held unless this one has seen it end.
func (s *slot) presumeHeld(op buckets.Op, lease buckets.LeaseID, now int64) []buckets.LeaseChange {
	if op != buckets.Release && op != buckets.Renew || lease == 0 || slices.Contains(s.leaseChanges(), buckets.LeaseChange{ID: lease}) {
		return nil
	}
	return []buckets.LeaseChange{{ID: lease, At: now}}
}

// bookLease records what an operation from memory did to a lease. Without owe, Redis may have
// run the operation too. The caller holds the lock.
func (s *Store) bookLease(op buckets.Op, c *buckets.Charge, e *entry, allowed, owe bool) {
	change := buckets.LeaseChange{ID: c.Lease}
	switch {
	case op == buckets.Reset:
		s.book(op, c, e)
		return
	case c.Lease == 0, op == buckets.Take && c.Cost == 0, !allowed && (owe || op != buckets.Take):
		return
	case allowed && (op == buckets.Take || op == buckets.Renew):
		change.At = s.micros(s.now()) + s.skew.Load()
	}
	sl := e.slot(c.Limit)
	others := slices.DeleteFunc(sl.leaseChanges(), func(o buckets.LeaseChange) bool { return o.ID == c.Lease })
	sl.setLeaseChanges(append(others, change))
	s.cache.setDebtor(c.Key, e)
}

// restoreLeases puts back the changes carried by a call that failed, and takes them off its charges.
func (s *Store) restoreLeases(charges []buckets.Charge) {
	for i := range charges {
		if c := &charges[i]; len(c.Changes) > 0 {
			s.restore([]buckets.Charge{{Key: c.Key, Limit: c.Limit, Changes: c.Changes}}, buckets.Peek)
			c.Changes = nil
		}
	}
}

func (s *slot) leaseChanges() []buckets.LeaseChange {
	if s.amends == nil {
		return nil
	}
	return s.amends.leases
}

func (s *slot) setLeaseChanges(changes []buckets.LeaseChange) {
	if s.amends == nil {
		s.amends = new(amends)
	}
	s.amends.leases = changes[max(0, len(changes)-maxLeaseChanges):]
}
