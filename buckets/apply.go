package buckets

import (
	"math"
	"time"
)

// Apply performs op on all charges together at the instant now, and reports whether it was allowed.
// Take and Peek are denied by a limit that has no room or has locked the key out. Release and Renew
// are denied if the lease is not held.
func Apply(op Op, now int64, charges []Charge) bool {
	allowed, otherAttempt := true, int64(math.MaxInt64)
	for i := range charges {
		if c := &charges[i]; c.Limit.Algorithm == InFlight {
			c.judgeLease(op, now)
			if op == Release && !c.Denied {
				otherAttempt = c.newestOtherLease(now)
			}
		} else {
			c.judge(op, now, otherAttempt)
		}
		allowed = allowed && !charges[i].Denied
	}
	for i := range charges {
		c := &charges[i]
		if c.Limit.Algorithm == InFlight {
			c.applyLease(op, allowed, now)
			continue
		}
		count, lockedAt := c.Limit.counter(), c.State.lockedAt
		s := count.settle(c.Limit, c.State, now)
		// State is written only when something is spent. Each write can round a little refill away,
		// so polling must not write.
		switch cost := spent(op, allowed, c.Cost); {
		case cost == 0:
		case op == Take:
			s = count.add(c.Limit, s, cost)
			c.State = s
		default:
			c.State = count.adjust(c.Limit, s, cost, now)
			s = count.settle(c.Limit, c.State, now)
		}
		c.State.lockedAt = lockedAt
		c.describe(op, allowed, s, now)
	}
	return allowed
}

// judge applies the charge's Amends and Owed, starts a lockout if the charge exceeds the limit, and
// sets Denied. For a Release, otherAttempt is when the key's newest other lease was taken or
// renewed.
func (c *Charge) judge(op Op, now, otherAttempt int64) {
	l, count := c.Limit, c.Limit.counter()
	if op == Reset || c.Cleared {
		c.State = State{}
	}
	lockedAt := c.State.lockedAt
	if c.Returned > 0 {
		c.State = count.adjust(l, count.settle(l, c.State, now), -c.Returned, now)
	}
	s := count.settle(l, c.State, now)
	if owed := c.owing(&s); owed > 0 {
		c.State = count.adjust(l, s, owed, now)
		s = count.settle(l, c.State, now)
	}
	short := c.Cost > max(0, count.room(l, s))
	// A failed attempt that leaves the limit full counts as exceeding it, unless another attempt
	// from this period is still running and may yet be refunded.
	lastFailure := otherAttempt <= now-l.Period.Microseconds() && c.Cost == 0 && count.room(l, s) < 1
	exceeded := short && (op == Take || op == Overdraw) || lastFailure
	switch {
	case l.BlockFor == 0 || l.lockedFor(lockedAt, now) > 0:
	case l.lockedFor(c.LockedAt, now) > 0:
		lockedAt = min(c.LockedAt, now)
	case exceeded && !c.lenient(op):
		lockedAt = now
	}
	c.State.lockedAt = lockedAt
	c.Denied = op.Deniable() && (short || l.lockedFor(lockedAt, now) > 0)
}

// owing returns the part of Owed to take. A cut does not reduce that part, because the cost is
// already spent.
func (c *Charge) owing(s *State) int64 {
	if c.Firm || c.Owed == 0 {
		return c.Owed
	}
	return min(c.Owed, c.Limit.uncutCapacity()-c.Limit.used(*s))
}

// lenient reports whether the charge may exceed the limit without starting a lockout. A scaled-down
// limit is always lenient, because the key may still be within the configured limit.
func (c *Charge) lenient(op Op) bool {
	return c.Lenient || c.Limit.Count < c.Limit.fullCount || c.Limit.Attempts && op == Take
}

// lockedFor returns what is left of a lockout that began at an instant.
func (l *Limit) lockedFor(since, now int64) time.Duration {
	if l.BlockFor == 0 {
		return 0
	}
	return wait(since + l.BlockFor.Microseconds() - now)
}

// spent returns what op spends for a cost. A refund is negative.
func spent(op Op, allowed bool, cost int64) int64 {
	switch {
	case op == Take && allowed, op == Overdraw:
		return cost
	case op == Refund, op == Release && allowed:
		return -cost
	}
	return 0
}

// describe fills in all of the Result except Denied, from the settled state that op left
// and from c.State's lockout. The memory and Redis stores both use it, so their answers
// agree.
func (c *Charge) describe(op Op, allowed bool, s State, now int64) {
	l, count := c.Limit, c.Limit.counter()
	until := func(s State, cost int64) time.Duration {
		if cost == 0 || cost <= count.room(l, s) {
			return 0
		}
		return wait(count.fitsAt(l, s, cost) - now)
	}
	room := count.room(l, s)
	c.Remaining, c.Used, c.Debt, c.Locked = max(0, room), l.Capacity-room, 0, l.lockedFor(c.State.lockedAt, now)
	if l.isCut() {
		c.Used = l.used(s)
	}
	if room <= 0 {
		c.Debt = count.debt(l, s, now)
	}
	if l.Algorithm.IsBucket() { // a bucket's room does not include its debt
		c.Used += c.Debt
	}
	c.Reset = max(c.Locked, until(s, l.Capacity))
	c.Next = max(c.Locked, until(s, min(c.wanted(), l.Capacity)))
	c.Delay = 0
	if l.Algorithm == LeakyBucket && allowed && op.Deniable() {
		ahead := count.add(l, s, -spent(op, allowed, c.Cost))
		c.Delay = until(ahead, l.uncutCapacity())
	}
}

// wanted returns the cost for which Result.Next gives the wait.
func (c *Charge) wanted() int64 {
	if c.Denied {
		return c.Cost
	}
	return c.Remaining + 1
}
