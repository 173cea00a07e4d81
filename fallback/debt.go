package fallback

import (
	"slices"

	"github.com/adaptived/adaptived/buckets"
)

// In this package, a debt is what a daemon did from memory and has yet to tell Redis:
// costs, refunds, resets, lockouts and leases. (Cost past a limit, which package buckets calls a
// debt, is an overdraft here.) A debt is removed from its slot before it is sent, and put
// back only if it surely did not arrive, so it reaches Redis at most once.

// maxOwed keeps sums of costs within the range in which the arithmetic is exact.
const maxOwed = 2 * buckets.MaxCapacity

// book records an operation as a debt. The caller holds the lock.
func (s *Store) book(op buckets.Op, c *buckets.Charge, e *entry) {
	sl := e.slot(c.Limit)
	switch op {
	case buckets.Take:
		sl.owed += c.Cost
	case buckets.Overdraw:
		sl.owed, sl.firm = min(sl.owed+c.Cost, maxOwed), true
	case buckets.Refund, buckets.Release:
		cancelled := min(sl.owed, c.Cost)
		sl.owed -= cancelled
		s.amend(e, sl, buckets.Amends{Returned: c.Cost - cancelled})
	case buckets.Reset:
		sl.owed, sl.firm, sl.amends = 0, false, nil
		s.amend(e, sl, buckets.Amends{Cleared: true})
	case buckets.Peek, buckets.Renew:
	}
	s.cache.setDebtor(c.Key, e)
}

// amend adds to the slot's amends.
func (s *Store) amend(e *entry, sl *slot, a buckets.Amends) {
	if a == (buckets.Amends{}) {
		return
	}
	leases := sl.leaseChanges()
	held := s.takeAmends(e, sl)
	a.Cleared, a.Returned, a.LockedAt = a.Cleared || held.Cleared, min(a.Returned+held.Returned, maxOwed), max(a.LockedAt, held.LockedAt)
	sl.amends = &amends{a, sl.limit.Lapse(max(s.micros(s.now())+e.skew, sl.overdraftUntil)), leases}
}

func (s *Store) takeAmends(e *entry, sl *slot) (a buckets.Amends) {
	if sl.amends == nil {
		return a
	}
	a = sl.amends.Amends
	if s.micros(s.now())+e.skew >= sl.amends.until {
		a.Returned = 0
	}
	sl.amends = nil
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
			s.takeDebt(e, e.slot(c.Limit), c)
		}
	}
}

// takeDebt moves a slot's debt into a charge, less what time has repaid: tokens
// refill and windows end during an outage too.
func (s *Store) takeDebt(e *entry, sl *slot, c *buckets.Charge) {
	c.Changes = sl.leaseChanges()
	c.Amends = s.takeAmends(e, sl)
	if sl.owed > 0 {
		weight := int64(sl.weight)
		c.Owed, c.Firm = min(sl.owed, (s.spend(e, sl, 0)+weight-1)/weight), sl.firm
		sl.owed, sl.firm = 0, false
	}
}

// unpaid returns what the slot's debt has taken from its state.
func (s *slot) unpaid() int64 { return s.owed * int64(s.weight) }

func carriesDebt(c *buckets.Charge) bool {
	return c.Owed > 0 || c.Amends != buckets.Amends{} || len(c.Changes) > 0
}

func dropDebt(c *buckets.Charge) {
	c.Owed, c.Firm, c.Amends, c.Changes = 0, false, buckets.Amends{}, nil
}

// cover spends from the slot's balance until the balance includes what is owed. Otherwise,
// after an answer from Redis that lacks the debt, takeDebt would conclude that time had
// repaid it.
func (s *Store) cover(e *entry, sl *slot) {
	if sl.owed > 0 || sl.amends != nil {
		s.spend(e, sl, max(0, sl.unpaid()-s.spend(e, sl, 0)))
	}
}

// spend takes cost from a slot as Redis will, and returns how much is in use.
func (s *Store) spend(e *entry, sl *slot, cost int64) (used int64) {
	balance := [1]buckets.Charge{{Limit: sl.limit, State: sl.state, Owed: min(cost, maxOwed), Firm: sl.firm}}
	if sl.amends != nil {
		balance[0].LockedAt = sl.amends.LockedAt
	}
	buckets.Apply(buckets.Peek, s.micros(s.now())+e.skew, balance[:])
	sl.state = balance[0].State
	return balance[0].Used
}

// restore puts back the debts carried by a call that Redis never ran. It also books op,
// which was done from memory in the call's place; Peek books nothing.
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
		sl := e.slot(c.Limit)
		if sl.amends != nil && sl.amends.Cleared { // a later reset has cancelled these debts
			continue
		}
		sl.owed, sl.firm = sl.owed+c.Owed, sl.firm || c.Firm
		s.amend(e, sl, c.Amends)
		if countsLeases(c.Limit) { // what op did to its lease is booked already
			sl.setLeaseChanges(slices.Concat(c.Changes, sl.leaseChanges()))
			s.book(buckets.Peek, c, e)
			continue
		}
		s.book(op, c, e)
		s.cover(e, sl)
	}
}
