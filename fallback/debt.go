package fallback

import (
	"slices"

	"github.com/adaptived/adaptived/buckets"
)

// In this package, a debt is anything that a daemon did from memory and has yet to tell Redis:
// costs, refunds, resets, lockouts and lease changes. (Cost past a limit, which package buckets
// calls a debt, is an overdraft here.) A debt is removed from its balance before it is sent, and is
// put back only if it certainly did not arrive, so it reaches Redis at most once.

// maxOwed keeps sums of costs within the range in which the arithmetic is exact.
const maxOwed = 2 * buckets.MaxCapacity

// recordDebt records an operation as a debt. The caller holds the lock.
func (s *Store) recordDebt(op buckets.Op, c *buckets.Charge, e *entry) {
	bal := e.balance(c.Limit)
	switch op {
	case buckets.Take:
		bal.owed += c.Cost
	case buckets.Overdraw:
		bal.owed, bal.firm = min(bal.owed+c.Cost, maxOwed), true
	case buckets.Refund, buckets.Release:
		cancelled := min(bal.owed, c.Cost)
		bal.owed -= cancelled
		s.amend(e, bal, buckets.Amends{Returned: c.Cost - cancelled})
	case buckets.Reset:
		bal.owed, bal.firm, bal.amends = 0, false, nil
		s.amend(e, bal, buckets.Amends{Cleared: true})
	case buckets.Peek, buckets.Renew:
	}
	s.cache.setDebtor(c.Key, e)
}

// amend adds to the balance's amends.
func (s *Store) amend(e *entry, bal *balance, a buckets.Amends) {
	if a == (buckets.Amends{}) {
		return
	}
	leases := bal.leaseChanges()
	held := s.takeAmends(e, bal)
	a.Cleared, a.Returned, a.LockedAt = a.Cleared || held.Cleared, min(a.Returned+held.Returned, maxOwed), max(a.LockedAt, held.LockedAt)
	bal.amends = &amends{a, bal.limit.Lapse(max(s.micros(s.now())+e.skew, bal.overdraftUntil)), leases}
}

func (s *Store) takeAmends(e *entry, bal *balance) (a buckets.Amends) {
	if bal.amends == nil {
		return a
	}
	a = bal.amends.Amends
	if s.micros(s.now())+e.skew >= bal.amends.until {
		a.Returned = 0
	}
	bal.amends = nil
	return a
}

// collect moves the part's debts into its charges, so that Redis hears of
// them before it decides anything more for these keys.
func (s *Store) collect(p part) {
	if s.cache.indebted.Load() == 0 {
		return
	}
	defer s.cache.unlock(s.cache.lock(p.charges))
	for i := range p.charges {
		c := &p.charges[i]
		if e := s.cache.shard(c.Key).debtors[c.Key]; e != nil {
			s.takeDebt(e, e.balance(c.Limit), c)
		}
	}
}

// takeDebt moves a balance's debt into a charge. It leaves out cost that no longer counts, because
// tokens refill and windows end during an outage too.
func (s *Store) takeDebt(e *entry, bal *balance, c *buckets.Charge) {
	c.Changes = bal.leaseChanges()
	c.Amends = s.takeAmends(e, bal)
	if bal.owed > 0 {
		weight := int64(bal.weight)
		c.Owed, c.Firm = min(bal.owed, (s.spend(e, bal, 0)+weight-1)/weight), bal.firm
		bal.owed, bal.firm = 0, false
	}
}

// unpaid returns the owed cost multiplied by its weight, which is what it has taken from the state.
func (b *balance) unpaid() int64 { return b.owed * int64(b.weight) }

func carriesDebt(c *buckets.Charge) bool {
	return c.Owed > 0 || c.Amends != buckets.Amends{} || len(c.Changes) > 0
}

func dropDebt(c *buckets.Charge) {
	c.Owed, c.Firm, c.Amends, c.Changes = 0, false, buckets.Amends{}, nil
}

// cover spends from the balance until its state includes what is owed. It is needed after an answer
// from Redis that does not include the debt; takeDebt would otherwise conclude that the owed cost
// no longer counts.
func (s *Store) cover(e *entry, bal *balance) {
	if bal.owed > 0 || bal.amends != nil {
		s.spend(e, bal, max(0, bal.unpaid()-s.spend(e, bal, 0)))
	}
}

// spend takes cost from a balance as Redis will, and returns the balance's used cost.
func (s *Store) spend(e *entry, bal *balance, cost int64) (used int64) {
	charge := [1]buckets.Charge{{Limit: bal.limit, State: bal.state, Owed: min(cost, maxOwed), Firm: bal.firm}}
	if bal.amends != nil {
		charge[0].LockedAt = bal.amends.LockedAt
	}
	buckets.Apply(buckets.Peek, s.micros(s.now())+e.skew, charge[:])
	bal.state = charge[0].State
	return charge[0].Used
}

// restore puts back the debts carried by a call that Redis never ran. It also records op, which was
// done from memory in place of the call, as a debt. Pass Peek to record nothing more.
func (s *Store) restore(charges []buckets.Charge, op buckets.Op) {
	defer s.cache.unlock(s.cache.lock(charges))
	for i := range charges {
		c := &charges[i]
		if !carriesDebt(c) && op == buckets.Peek {
			continue
		}
		e, ok := s.cache.shard(c.Key).lru.Peek(c.Key)
		if !ok {
			continue
		}
		bal := e.balance(c.Limit)
		if bal.amends != nil && bal.amends.Cleared { // a later reset has cancelled these debts
			continue
		}
		bal.owed, bal.firm = bal.owed+c.Owed, bal.firm || c.Firm
		s.amend(e, bal, c.Amends)
		if countsLeases(c.Limit) { // recordLease has already recorded what op did to the lease
			bal.setLeaseChanges(slices.Concat(c.Changes, bal.leaseChanges()))
			s.recordDebt(buckets.Peek, c, e)
			continue
		}
		s.recordDebt(op, c, e)
		s.cover(e, bal)
	}
}
