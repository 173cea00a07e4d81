package buckets

import "time"

// An Op is what to do with a set of charges.
type Op uint8

// The operations. The script knows them by value.
const (
	Take   Op = iota // spend every cost, or none
	Peek             // answer as Take would, and spend nothing
	Refund           // give the costs back, never past capacity
	Reset            // forget the state
)

// A Charge is a cost to one key under one limit. No two charges of one call
// may share both.
type Charge struct {
	Key    Key
	Limit  *Limit
	Cost   int64 // at most Limit.Capacity, for Take and Peek
	Owed   int64 // already spent elsewhere: taken first, as far as there is room
	Amends       // made elsewhere too, before what is owed

	State State // before the call, for Apply; after it, for both stores
	Result
}

// Amends are a reset and then a refund that the store has not heard of.
type Amends struct {
	Cleared  bool
	Returned int64
}

// A Result describes one limit after an operation.
type Result struct {
	Denied    bool // this limit has no room for the cost
	Remaining int64
	Reset     time.Duration // until the whole capacity is free
	Next      time.Duration // until the cost fits if Denied, else until Remaining grows
	Delay     time.Duration // a leaky bucket's wait for its turn
}

// State is what one limit remembers of one key. The zero State is unused.
type State struct {
	at   int64 // settled up to here; never moves back
	n    int64 // micro-tokens in a bucket, cost in a window or log
	prev int64 // cost in the previous window
	log  []run // oldest first
}

// A counter is the arithmetic of one algorithm. Every method but settle takes
// a state that is settled at now.
type counter interface {
	// settle lets the time up to now pass.
	settle(l *Limit, s State, now int64) State
	// room is the cost that fits. It is negative after a window has shrunk.
	room(l *Limit, s State) int64
	// add spends cost, which fits, or gives back a negative one.
	add(l *Limit, s State, cost int64) State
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

// Apply performs op on all charges together at the instant now, and reports
// whether it was allowed. Only Take and Peek can be denied.
func Apply(op Op, now int64, charges []Charge) bool {
	allowed := true
	for i := range charges {
		c := &charges[i]
		count := counters[c.Limit.Algorithm]
		if op == Reset || c.Cleared {
			c.State = State{}
		}
		if c.Returned > 0 {
			c.State = count.add(c.Limit, count.settle(c.Limit, c.State, now), -c.Returned)
		}
		s := count.settle(c.Limit, c.State, now)
		if owed := min(c.Owed, count.room(c.Limit, s)); owed > 0 {
			s = count.add(c.Limit, s, owed)
			c.State = s
		}
		c.Denied = op <= Peek && c.Cost > max(0, count.room(c.Limit, s))
		allowed = allowed && !c.Denied
	}
	for i := range charges {
		c := &charges[i]
		count := counters[c.Limit.Algorithm]
		s := count.settle(c.Limit, c.State, now)
		// State is written only when something is spent, so polling cannot
		// wear refill away by rounding.
		if cost := spent(op, allowed, c.Cost); cost != 0 {
			s = count.add(c.Limit, s, cost)
			c.State = s
		}
		c.describe(op, allowed, s, now)
	}
	return allowed
}

// spent is the change that op makes for a cost.
func spent(op Op, allowed bool, cost int64) int64 {
	switch {
	case op == Take && allowed:
		return cost
	case op == Refund:
		return -cost
	}
	return 0
}

// describe fills in the Result, but for Denied, from the settled state that
// op left. Both stores answer through it.
func (c *Charge) describe(op Op, allowed bool, s State, now int64) {
	l, count := c.Limit, counters[c.Limit.Algorithm]
	until := func(s State, cost int64) time.Duration {
		if cost <= count.room(l, s) {
			return 0
		}
		return time.Duration(min(count.fitsAt(l, s, cost)-now, maxKeep.Microseconds())) * time.Microsecond
	}
	c.Remaining = max(0, count.room(l, s))
	c.Reset = until(s, l.Capacity)
	c.Next = until(s, min(c.wanted(), l.Capacity))
	c.Delay = 0
	if l.Algorithm == LeakyBucket && allowed && op <= Peek {
		ahead := count.add(l, s, -spent(op, allowed, c.Cost))
		c.Delay = until(ahead, l.Capacity)
	}
}

// wanted is the cost whose wait Next gives.
func (c *Charge) wanted() int64 {
	if c.Denied {
		return c.Cost
	}
	return c.Remaining + 1
}
