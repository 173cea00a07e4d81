package buckets

import (
	"math"
	"time"
)

// A debt is cost that was recorded past a limit. Every form of it reads as a used-up
// limit to a daemon that knows nothing of debts.
//
// A window or a log counts it as any other cost. A bucket is empty, and stands still
// until an instant in the future: the debt is the time until then, at the configured
// rate, so that a passing overload does not make a debt last longer.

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
	at, free := l.carry(s.at, l.Capacity*micro-s.n, cost, now)
	if free == 0 && at > now {
		return State{at: at, n: MaxCapacity * micro} // full, however the capacity grows
	}
	return State{at: at, n: l.Capacity*micro - free}
}

func (leakyBucket) debt(l *Limit, s State, now int64) int64 {
	return (l.owed(s.at, l.Capacity*micro-s.n, now) + micro - 1) / micro
}

// owed returns the debt in micro-tokens of a bucket that has free of them at the instant at.
func (l *Limit) owed(at, free, now int64) int64 {
	if free > 0 || at <= now {
		return 0
	}
	return int64(min(math.Floor(float64(at-now)*l.fullCount/l.seconds()), 1<<62))
}

// carry takes a cost, or a negative one, from such a bucket.
func (l *Limit) carry(at, free, cost, now int64) (nextAt, nextFree int64) {
	if owed := l.owed(at, free, now); cost < 0 && owed > 0 {
		if -cost*micro < owed {
			return at - int64(math.Floor(float64(-cost*micro)*l.seconds()/l.fullCount)), 0
		}
		at, free = now, -owed
	}
	free -= cost * micro
	if free >= 0 {
		return at, min(free, l.Capacity*micro)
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

// excess is the cost beyond a limit that has this room. A limit that has been scaled
// down under its count has none until the configured capacity is passed.
func (l *Limit) excess(room int64) int64 {
	return max(0, l.Capacity-room-max(l.Capacity, l.fullCapacity))
}

// wait converts a number of microseconds, which may be negative or beyond a Duration.
func wait(micros int64) time.Duration {
	return time.Duration(min(max(0, micros), maxKeep.Microseconds())) * time.Microsecond
}
