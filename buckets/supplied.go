package buckets

import "math"

// InPlaceOf returns l as a caller-supplied limit that replaces usual, the configured limit with the
// same name and algorithm. What a key has spent under either limit counts under both.
func (l Limit) InPlaceOf(usual *Limit) Limit {
	if l.Algorithm == TokenBucket { // the other algorithms store what is spent, not what is left
		l.usualCapacity = usual.fullCapacity
	}
	return l
}

// surplus returns the micro-tokens by which a caller-supplied bucket is larger than the configured
// one. It is negative for a smaller bucket.
func (l *Limit) surplus() int64 {
	if l.usualCapacity == 0 {
		return 0
	}
	return (l.fullCapacity - l.usualCapacity) * micro
}

// suppliedBucket is a caller-supplied token bucket, whose size and rate may change with each check. It
// stores the tokens that the configured bucket would have left, which may be negative. A debt is
// therefore stored as an amount. (tokenBucket stores a debt as a time, whose meaning would change
// with the rate.)
type suppliedBucket struct{}

func (suppliedBucket) settle(l *Limit, s State, now int64) State {
	at, left := now, l.uncutCapacity()*micro
	if s.at != 0 {
		had := max(s.n+l.surplus(), -l.maxSuppliedDebt())
		left, at = l.refill(s.at, now, left-had)
		left += had
	}
	s.at, s.n = at, left-l.surplus()
	return s
}

func (suppliedBucket) room(l *Limit, s State) int64 { return max(0, s.n+l.surplus()) / micro }

func (suppliedBucket) add(_ *Limit, s State, cost int64) State {
	s.n -= cost * micro
	return s
}

func (suppliedBucket) adjust(l *Limit, s State, cost, _ int64) State {
	left := s.n + l.surplus() - cost*micro
	s.n = min(max(left, -l.maxSuppliedDebt()), l.uncutCapacity()*micro) - l.surplus()
	return s
}

func (suppliedBucket) debt(l *Limit, s State, _ int64) int64 {
	return (max(0, -s.n-l.surplus()) + micro - 1) / micro
}

func (suppliedBucket) fitsAt(l *Limit, s State, cost int64) int64 {
	return s.at + l.timeToEarn(cost*micro-s.n-l.surplus())
}

// maxSuppliedDebt returns the bound on a debt, in micro-tokens.
func (l *Limit) maxSuppliedDebt() int64 {
	return int64(math.Min(l.earned(maxDebtTime.Microseconds()), maxWindowCost*micro))
}
