package buckets

// A logEntry is the cost that a sliding log admitted at one instant.
type logEntry struct{ at, cost int64 }

// slidingLog remembers each admission for one period.
type slidingLog struct{}

func (slidingLog) settle(l *Limit, s State, now int64) State {
	s.at = now
	if len(s.log) > 0 {
		s.at = max(now, s.log[len(s.log)-1].at)
	}
	for len(s.log) > 0 && s.log[0].at <= s.at-l.Period.Microseconds() {
		s.n -= s.log[0].cost
		s.log = s.log[1:]
	}
	return s
}

func (slidingLog) room(l *Limit, s State) int64 { return l.Capacity - s.n }

func (slidingLog) add(_ *Limit, s State, cost int64) State {
	if cost > 0 {
		s.log = append(s.log, logEntry{s.at, cost})
		s.n += cost
	}
	for cost < 0 && len(s.log) > 0 {
		newest := &s.log[len(s.log)-1]
		back := min(-cost, newest.cost)
		newest.cost, s.n, cost = newest.cost-back, s.n-back, cost+back
		if newest.cost == 0 {
			s.log = s.log[:len(s.log)-1]
		}
	}
	return s
}

func (slidingLog) fitsAt(l *Limit, s State, cost int64) int64 {
	i := len(s.log) - 1
	if cost < l.Capacity {
		excess := s.n + cost - l.Capacity
		for i = 0; excess > s.log[i].cost; i++ {
			excess -= s.log[i].cost
		}
	}
	return s.log[i].at + l.Period.Microseconds()
}

// logSummary approximates a log in Redis with at most two entries. Of the used cost, the oldest
// excess units get the time pivot, and the others get the time newest. The summary never shows more
// room than the real log has.
func logSummary(used, excess, pivot, newest int64) State {
	s := State{at: newest, n: used}
	excess = min(excess, used)
	if excess > 0 {
		s.log = append(make([]logEntry, 0, 2), logEntry{pivot, excess})
	}
	if used > excess {
		s.log = append(s.log, logEntry{newest, used - excess})
	}
	return s
}
