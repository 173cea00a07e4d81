package buckets

import (
	"math"
	"slices"
	"time"
)

// An Op is what to do with a set of charges.
type Op uint8

// The operations. The script knows them by value.
const (
	Take     Op = iota // spend every cost, or none
	Peek               // answer as Take would, and spend nothing
	Refund             // give the costs back, never past capacity
	Reset              // forget the state
	Overdraw           // record costs that are already spent, past the limits too
	// Release ends the lease of its first charge, and refunds the others. If their cost is 0,
	// the attempt stays counted, and may start a lockout. Unless the lease is held, it does nothing.
	Release
	Renew // gives the lease of its only charge a whole life again, if it is held
)

// Deniable reports whether a limit can deny op.
func (op Op) Deniable() bool { return op == Take || op == Peek }

// A Charge is a cost to one key under one limit. No two charges of one call may have the
// same key and limit.
type Charge struct {
	Key     Key
	Limit   *Limit
	Cost    int64 // at most Limit.Capacity, for Take and Peek
	Owed    int64 // spent without this store; taken before Cost, as far as it fits without a cut
	Firm    bool  // take all of Owed, even past the limit
	Amends        // made without this store; applied before Owed
	Lenient bool  // a breach starts no lockout

	// These are for an InFlight limit, where any Cost above 0 is one place.
	Lease   LeaseID       // to take, end or renew; 0 for none
	Changes []LeaseChange // applied first, in order

	State State // before the call, for Apply; after it, for both stores
	Result
}

// Amends are changes that the store has not yet heard of. A reset (Cleared) is applied
// first, and then a refund (Returned) and a lockout (LockedAt).
type Amends struct {
	Cleared  bool
	Returned int64
	LockedAt int64 // an instant, or 0
}

// A Result describes one limit after an operation.
type Result struct {
	Denied    bool // this limit has no room for the cost, or has locked the key out
	Remaining int64
	Used      int64         // all the cost that still counts, with the debt
	Debt      int64         // cost beyond the limit
	Locked    time.Duration // until the lockout ends
	Reset     time.Duration // until the whole capacity is free
	Next      time.Duration // until the cost fits if Denied, else until Remaining grows
	Delay     time.Duration // a leaky bucket's wait for its turn
}

// State is what one limit remembers of one key. The zero State is unused.
type State struct {
	at    int64 // settled up to here; moves back only as a debt is paid
	n     int64 // micro-tokens in a bucket, cost in a window or log
	extra int64 // cost in the previous window, or weighted micro-tokens in a bucket's throttle
	cutAt int64 // the throttle has drained up to here
	log   []run // oldest first

	lockedAt int64 // when the latest lockout began; Apply maintains it, not the counters
}

// Clone returns a state that shares no memory with s.
func (s State) Clone() State {
	s.log = slices.Clone(s.log)
	return s
}

// A counter is the arithmetic of one algorithm. Every method but settle takes
// a state that is settled at now.
type counter interface {
	// settle lets the time up to now pass.
	settle(l *Limit, s State, now int64) State
	// room is the cost that fits. It is negative after a window has shrunk.
	room(l *Limit, s State) int64
	// add spends a cost that fits. A negative cost undoes an add that was just made.
	add(l *Limit, s State, cost int64) State
	// adjust spends a cost even past the limit. A negative cost is a refund, which pays off
	// debt first. The result is not settled.
	adjust(l *Limit, s State, cost, now int64) State
	// debt is the cost beyond the limit.
	debt(l *Limit, s State, now int64) int64
	// fitsAt is the first instant with room for cost, which does not fit yet.
	fitsAt(l *Limit, s State, cost int64) int64
}

var counters = [...]counter{
	TokenBucket:   tokenBucket{},
	LeakyBucket:   leakyBucket{},
	FixedWindow:   fixedWindow{},
	SlidingWindow: slidingWindow{},
	SlidingLog:    slidingLog{},
}

func (l *Limit) counter() counter {
	switch {
	case !l.isCut():
		return l.uncutCounter()
	case l.usualCapacity > 0:
		return cutOwnBucket
	}
	return cutCounters[l.Algorithm]
}

func (l *Limit) uncutCounter() counter {
	if l.usualCapacity > 0 {
		return ownBucket{}
	}
	return counters[l.Algorithm]
}

// used returns the cost that counts against the limit, apart from a bucket's debt. A cut does not change it.
func (l *Limit) used(s State) int64 {
	capacity := l.Capacity
	if l.Algorithm.IsBucket() {
		capacity = l.uncutCapacity()
	}
	return capacity - l.uncutCounter().room(l, s)
}

// Apply performs op on all charges together at the instant now, and reports
// whether it was allowed. A limit can deny Take and Peek, and the lack of a lease Release and Renew.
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
		// State is written only when something is spent, so polling cannot
		// wear refill away by rounding.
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

// judge applies the charge's Amends and Owed, starts a lockout on a breach, and sets Denied.
// For a Release, otherAttempt is when another of the key's leases was last taken or renewed.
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
	// A failed attempt breaches a limit that it leaves full, unless a running one may yet give its cost back.
	lastFailure := otherAttempt <= now-l.Period.Microseconds() && c.Cost == 0 && count.room(l, s) < 1
	breach := short && (op == Take || op == Overdraw) || lastFailure
	switch {
	case l.BlockFor == 0 || l.lockedFor(lockedAt, now) > 0:
	case l.lockedFor(c.LockedAt, now) > 0:
		lockedAt = min(c.LockedAt, now)
	case breach && !c.lenient(op):
		lockedAt = now
	}
	c.State.lockedAt = lockedAt
	c.Denied = op.Deniable() && (short || l.lockedFor(lockedAt, now) > 0)
}

// owing returns the part of Owed to take. A cut forgives none of it, as it is already spent.
func (c *Charge) owing(s *State) int64 {
	if c.Firm || c.Owed == 0 {
		return c.Owed
	}
	return min(c.Owed, c.Limit.uncutCapacity()-c.Limit.used(*s))
}

// lenient reports whether a breach starts no lockout. A scaled-down limit is always
// lenient, because the key may still be within the configured limit.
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

// spent is the change that op makes for a cost.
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

// wanted returns the cost that Result.Next is the wait for.
func (c *Charge) wanted() int64 {
	if c.Denied {
		return c.Cost
	}
	return c.Remaining + 1
}
