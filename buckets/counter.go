package buckets

import "slices"

// State is what one limit remembers about one key. The zero State is that of a key that has spent nothing.
type State struct {
	at    int64      // the instant up to which the state is settled; only paying a debt moves it back
	n     int64      // micro-tokens in a bucket, cost in a window or log
	extra int64      // cost in the previous window, or weighted micro-tokens in a bucket's throttle
	cutAt int64      // the throttle has drained up to here
	log   []logEntry // oldest first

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
	// settle brings the state up to now: tokens refill, and old cost stops counting.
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
		return cutSuppliedBucket
	}
	return cutCounters[l.Algorithm]
}

func (l *Limit) uncutCounter() counter {
	if l.usualCapacity > 0 {
		return suppliedBucket{}
	}
	return counters[l.Algorithm]
}

// used returns the cost that counts against the limit, without a bucket's debt. A cut does not
// change the result.
func (l *Limit) used(s State) int64 {
	capacity := l.Capacity
	if l.Algorithm.IsBucket() {
		capacity = l.uncutCapacity()
	}
	return capacity - l.uncutCounter().room(l, s)
}
