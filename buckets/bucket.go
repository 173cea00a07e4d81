package buckets

import "math"

// Buckets count in whole millionths of a token, so sums are exact.
const micro = 1_000_000

// tokenBucket stores the tokens left, so lowering the configured capacity clamps them and raising
// it grants no extra ones. tokenBucket and leakyBucket ignore a scale below 1; cutBucket applies
// it.
type tokenBucket struct{}

func (tokenBucket) settle(l *Limit, s State, now int64) State {
	full := l.uncutCapacity() * micro
	s.n = max(0, s.n) // a suppliedBucket may have stored a negative amount
	if s.at == 0 {
		s.at, s.n = now, full
		return s
	}
	gained, at := l.refill(s.at, now, full-s.n)
	s.at, s.n = at, s.n+gained
	return s
}

func (tokenBucket) room(_ *Limit, s State) int64 { return s.n / micro }

func (tokenBucket) add(_ *Limit, s State, cost int64) State {
	s.n -= cost * micro
	return s
}

func (tokenBucket) fitsAt(l *Limit, s State, cost int64) int64 {
	return s.at + l.timeToEarn(cost*micro-s.n)
}

// leakyBucket stores the work queued, not the room left, so that a change of
// capacity does not make an empty queue look long.
type leakyBucket struct{}

func (leakyBucket) settle(l *Limit, s State, now int64) State {
	s.at, s.n = l.drain(s.at, min(s.n, l.uncutCapacity()*micro), now)
	return s
}

func (leakyBucket) room(l *Limit, s State) int64 { return (l.uncutCapacity()*micro - s.n) / micro }

func (leakyBucket) add(_ *Limit, s State, cost int64) State {
	s.n += cost * micro
	return s
}

func (leakyBucket) fitsAt(l *Limit, s State, cost int64) int64 {
	return s.at + l.timeToEarn(s.n-(l.uncutCapacity()-cost)*micro)
}

// drain returns the instant up to which a queue has drained, and how much of the queue is left at now.
func (l *Limit) drain(since, queued, now int64) (at, left int64) {
	drained, at := l.refill(since, now, queued)
	return at, queued - drained
}

// refill returns the micro-tokens earned between since and now, at most want, and the
// instant up to which time has been converted to tokens. Time too short to earn a whole
// micro-token is left for the next call, so slow rates lose nothing.
func (l *Limit) refill(since, now, want int64) (gained, at int64) {
	now = max(now, since)
	earned := l.earned(now - since)
	if earned >= float64(want) {
		return want, now
	}
	return int64(earned), min(now, since+int64(math.Ceil(earned*l.seconds()/l.uncutCount())))
}

func (l *Limit) earned(elapsed int64) float64 {
	return math.Floor(float64(elapsed) * l.uncutCount() / l.seconds())
}

func (l *Limit) timeToEarn(amount int64) int64 {
	wait := int64(math.Ceil(float64(amount) * l.seconds() / l.uncutCount()))
	for l.earned(wait) < float64(amount) { // the two divisions can round apart
		wait++
	}
	return wait
}

// seconds returns the period in seconds, computed as in apply.lua so that both round alike.
func (l *Limit) seconds() float64 { return float64(l.Period.Microseconds()) / micro }
