package buckets

import "math"

// InPlaceOf returns l as a key's own limit, in place of the usual one with the same name and
// algorithm. What the key has spent under either counts under the other.
func (l Limit) InPlaceOf(usual *Limit) Limit {
	if l.Algorithm == TokenBucket { // the other algorithms store what is spent, not what is left
		l.usualCapacity = usual.fullCapacity
	}
	return l
}

// surplus returns the micro-tokens by which a key's own bucket is larger than the usual one.
func (l *Limit) surplus() int64 {
	if l.usualCapacity == 0 {
		return 0
	}
	return (l.fullCapacity - l.usualCapacity) * micro
}

// ownBucket is a token bucket whose size and rate may change with each check. It stores the
// tokens that the usual bucket would have left, which may be less than none. So a debt is an
// amount too, and not a time, whose meaning would change with the rate.
type ownBucket struct{}

func (ownBucket) settle(l *Limit, s State, now int64) State {
	at, left := now, l.uncutCapacity()*micro
	if s.at != 0 {
		had := max(s.n+l.surplus(), -l.maxOwnDebt())
		left, at = l.refill(s.at, now, left-had)
		left += had
	}
	s.at, s.n = at, left-l.surplus()
	return s
}

func (ownBucket) room(l *Limit, s State) int64 { return max(0, s.n+l.surplus()) / micro }

func (ownBucket) add(_ *Limit, s State, cost int64) State {
	s.n -= cost * micro
	return s
}

func (ownBucket) adjust(l *Limit, s State, cost, _ int64) State {
	left := s.n + l.surplus() - cost*micro
	s.n = min(max(left, -l.maxOwnDebt()), l.uncutCapacity()*micro) - l.surplus()
	return s
}

func (ownBucket) debt(l *Limit, s State, _ int64) int64 {
	return (max(0, -s.n-l.surplus()) + micro - 1) / micro
}

func (ownBucket) fitsAt(l *Limit, s State, cost int64) int64 {
	return s.at + l.timeToEarn(cost*micro-s.n-l.surplus())
}

// maxOwnDebt returns the bound on a debt, in micro-tokens.
func (l *Limit) maxOwnDebt() int64 {
	return int64(math.Min(l.earned(maxDebtTime.Microseconds()), maxWindowCost*micro))
}
