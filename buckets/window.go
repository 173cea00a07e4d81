package buckets

import "math"

// Windows start at whole multiples of the period since the Unix epoch, or follow
// a calendar. The state holds the time of the last write, not the window's start,
// so it still means something after the period changes.

type fixedWindow struct{}

func (fixedWindow) settle(l *Limit, s State, now int64) State {
	now = max(now, s.at)
	if s.at == 0 || now >= l.windowEnd(s.at) {
		return State{at: now}
	}
	return State{at: now, n: s.n}
}

func (fixedWindow) room(l *Limit, s State) int64 { return l.Capacity - s.n }

func (fixedWindow) add(_ *Limit, s State, cost int64) State {
	s.n = max(0, s.n+cost)
	return s
}

func (fixedWindow) fitsAt(l *Limit, s State, _ int64) int64 { return l.windowEnd(s.at) }

// slidingWindow counts all of the current window's cost, plus a fraction of the previous window's:
// the fraction of that window that is less than one period ago.
type slidingWindow struct{}

func (slidingWindow) settle(l *Limit, s State, now int64) State { return l.roll(s, now) }

func (slidingWindow) room(l *Limit, s State) int64 {
	return l.Capacity - s.n - l.weigh(s.extra, l.windowEnd(s.at)-s.at)
}

func (slidingWindow) add(_ *Limit, s State, cost int64) State {
	s.n += cost
	if s.n < 0 { // the refunded charge was made before this window began
		s.n, s.extra = 0, max(0, s.extra+s.n)
	}
	return s
}

func (slidingWindow) fitsAt(l *Limit, s State, cost int64) int64 {
	period := l.Period.Microseconds()
	fading, spare, end := s.extra, l.Capacity-cost-s.n, l.windowEnd(s.at)
	if spare < 0 {
		fading, spare, end = s.n, l.Capacity-cost, end+period
	}
	left := int64(float64(spare+1)*float64(period)/float64(fading)) + 1
	for l.weigh(fading, left) > spare {
		left--
	}
	return end - left
}

// weigh returns how much of the previous window's cost still counts when the current window ends in
// left microseconds.
func (l *Limit) weigh(cost, left int64) int64 {
	return int64(math.Floor(float64(cost) * float64(left) / float64(l.Period.Microseconds())))
}

func (l *Limit) roll(s State, now int64) State {
	now = max(now, s.at)
	period := l.Period.Microseconds()
	switch now/period - s.at/period {
	case 0:
		return State{at: now, n: s.n, extra: s.extra}
	case 1:
		return State{at: now, extra: s.n}
	}
	return State{at: now}
}

func (l *Limit) windowEnd(at int64) int64 {
	if l.calendar.Unit != 0 {
		_, end := l.calendar.window(at)
		return end
	}
	period := l.Period.Microseconds()
	return at - at%period + period
}
