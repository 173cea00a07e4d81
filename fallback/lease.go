package fallback

import (
	"slices"

	"github.com/adaptived/adaptived/buckets"
)

// The balance of an InFlight limit holds only the leases that this daemon has granted or renewed.
// In an outage, those leases count against the daemon's share of the limit. Every change to a lease
// in an outage is recorded as a debt, even if Redis may have seen it, because applying a change
// twice is harmless.

// maxLeaseChanges bounds the lease changes that a balance holds for Redis. The oldest are dropped
// first. That is safe, because a lease that Redis is not told to end still expires.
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
func (b *balance) followLease(op buckets.Op, answer *buckets.Charge, allowed bool, now int64) {
	local := [1]buckets.Charge{{Limit: b.limit, State: b.state}}
	switch {
	case op == buckets.Take && allowed && answer.Cost > 0, op == buckets.Renew && allowed:
		local[0].Changes = []buckets.LeaseChange{{ID: answer.Lease, At: now}}
	case op != buckets.Take && op != buckets.Overdraw:
		local[0].Changes = []buckets.LeaseChange{{ID: answer.Lease}}
	}
	buckets.Apply(buckets.Peek, now, local[:])
	// If this daemon lists more leases than Redis counts, the extra ones were released on other daemons.
	b.state, b.whole = local[0].State.Newest(answer.Used), nil
}

// presumeHeld returns the change that lets a Release or a Renew succeed without Redis. Another
// daemon may have granted the lease, so it counts as held unless this daemon has seen it end.
func (b *balance) presumeHeld(op buckets.Op, lease buckets.LeaseID, now int64) []buckets.LeaseChange {
	if op != buckets.Release && op != buckets.Renew || lease == 0 || slices.Contains(b.leaseChanges(), buckets.LeaseChange{ID: lease}) {
		return nil
	}
	return []buckets.LeaseChange{{ID: lease, At: now}}
}

// recordLease records, as a debt, what an operation from memory did to a lease. If owe is false,
// Redis may have run the operation too. The caller holds the lock.
func (s *Store) recordLease(op buckets.Op, c *buckets.Charge, e *entry, allowed, owe bool) {
	change := buckets.LeaseChange{ID: c.Lease}
	switch {
	case op == buckets.Reset:
		s.recordDebt(op, c, e)
		return
	case c.Lease == 0, op == buckets.Take && c.Cost == 0, !allowed && (owe || op != buckets.Take):
		return
	case allowed && (op == buckets.Take || op == buckets.Renew):
		change.At = s.micros(s.now()) + s.skew.Load()
	}
	bal := e.balance(c.Limit)
	others := slices.DeleteFunc(bal.leaseChanges(), func(o buckets.LeaseChange) bool { return o.ID == c.Lease })
	bal.setLeaseChanges(append(others, change))
	s.cache.setDebtor(c.Key, e)
}

// restoreLeases moves the lease changes of a failed call from its charges back into their balances.
func (s *Store) restoreLeases(charges []buckets.Charge) {
	for i := range charges {
		if c := &charges[i]; len(c.Changes) > 0 {
			s.restore([]buckets.Charge{{Key: c.Key, Limit: c.Limit, Changes: c.Changes}}, buckets.Peek)
			c.Changes = nil
		}
	}
}

func (b *balance) leaseChanges() []buckets.LeaseChange {
	if b.amends == nil {
		return nil
	}
	return b.amends.leases
}

func (b *balance) setLeaseChanges(changes []buckets.LeaseChange) {
	if b.amends == nil {
		b.amends = new(amends)
	}
	b.amends.leases = changes[max(0, len(changes)-maxLeaseChanges):]
}
