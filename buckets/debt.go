package buckets

import (
	"math"
	"time"
)

// In this package, a debt is cost that was recorded past a limit. It is stored so that a
// daemon that knows nothing of debts reads it as a used-up limit.
//
// A window or a log counts a debt like any other cost. A bucket in debt has no room, and its
// timestamp lies in the future; the bucket does not refill before that time. The size of the debt
// is what the configured rate earns until then. With the scaled rate, a brief overload would
// prolong the debt.

// The bounds on a debt. Cost beyond them is forgiven.
const (
	maxDebtTime   = MaxPeriod
	maxWindowCost = 2 * MaxCapacity
	maxLogCost    = 2 * MaxLogCapacity
)

func (tokenBucket) adjust(l *Limit, s State, cost, now int64) State {
	s.at, s.n = l.carry(s.at, s.n, cost, now)
	return s
}

func (tokenBucket) debt(l *Limit, s State, now int64) int64 {
	return (l.owed(s.at, s.n, now) + micro - 1) / micro
}

func (leakyBucket) adjust(l *Limit, s State, cost, now int64) State {
	full := l.uncutCapacity() * micro
	at, free := l.carry(s.at, full-s.n, cost, now)
	s.at, s.n = at, full-free
	if free == 0 && at > now {
		s.n = MaxCapacity * micro // the queue stays full even if the capacity grows
	}
	return s
}

func (leakyBucket) debt(l *Limit, s State, now int64) int64 {
	return (l.owed(s.at, l.uncutCapacity()*micro-s.n, now) + micro - 1) / micro
}

// owed returns a bucket's debt in micro-tokens. free is the bucket's room at the instant at.
func (l *Limit) owed(at, free, now int64) int64 {
	if free > 0 || at <= now {
		return 0
	}
	return int64(min(math.Floor(float64(at-now)*l.fullCount/l.seconds()), 1<<62))
}

// carry spends cost from a bucket, or refunds a negative cost. free is the bucket's room at the
// instant at. Cost that does not fit becomes debt: the timestamp moves forward.
func (l *Limit) carry(at, free, cost, now int64) (nextAt, nextFree int64) {
	if owed := l.owed(at, free, now); cost < 0 && owed > 0 {
		if -cost*micro < owed {
			return at - int64(math.Floor(float64(-cost*micro)*l.seconds()/l.fullCount)), 0
		}
		at, free = now, -owed
	}
	free -= cost * micro
	if free >= 0 {
		return at, min(free, l.uncutCapacity()*micro)
	}
	longest := float64(max(0, now+maxDebtTime.Microseconds()-at))
	return at + int64(min(math.Ceil(float64(-free)*l.seconds()/l.fullCount), longest)), 0
}

func (w fixedWindow) adjust(l *Limit, s State, cost, _ int64) State {
	return w.add(l, s, min(cost, maxWindowCost-s.n))
}

func (w fixedWindow) debt(l *Limit, s State, _ int64) int64 { return l.excess(w.room(l, s)) }

func (w slidingWindow) adjust(l *Limit, s State, cost, _ int64) State {
	return w.add(l, s, min(cost, maxWindowCost-s.n))
}

func (w slidingWindow) debt(l *Limit, s State, _ int64) int64 { return l.excess(w.room(l, s)) }

// adjust keeps the newest entries, as they are the ones that count for longest.
func (g slidingLog) adjust(l *Limit, s State, cost, _ int64) State {
	s = g.add(l, s, cost)
	if s.n > maxLogCost {
		s = s.Clone()
	}
	for s.n > maxLogCost {
		gone := min(s.n-maxLogCost, s.log[0].cost)
		s.n, s.log[0].cost = s.n-gone, s.log[0].cost-gone
		if s.log[0].cost == 0 {
			s.log = s.log[1:]
		}
	}
	return s
}

func (g slidingLog) debt(l *Limit, s State, _ int64) int64 { return l.excess(g.room(l, s)) }

// excess returns the debt of a window or log with this much room. Only cost past both the
// scaled and the configured capacity counts, so scaling a limit down creates no debt.
func (l *Limit) excess(room int64) int64 {
	return max(0, l.Capacity-room-l.uncutCapacity())
}

// wait converts microseconds to a Duration between 0 and maxKeep, so that it cannot overflow.
func wait(micros int64) time.Duration {
	return time.Duration(min(max(0, micros), maxKeep.Microseconds())) * time.Microsecond
}
