package buckets

import "math"

// A cut is a scale below 1. Under a cut, the key's bucket keeps its configured size and rate, so it
// loses only what the key spends. A second bucket, the throttle, enforces the scaled limit, and a
// cost must fit in both. A check at scale 1 ignores the throttle.
//
// The throttle is a queue that drains at the configured rate. A token in it weighs 1/scale: at
// scale 0.1, a cost of 1 counts as 10. A change of scale therefore leaves the throttle as full as
// it was, and a scale that goes up and down grants no new burst.

// isCut reports whether l is a bucket that has been scaled down.
func (l *Limit) isCut() bool {
	return l.Algorithm.IsBucket() && (l.Count < l.fullCount || l.Capacity < l.fullCapacity)
}

// uncutCapacity and uncutCount return Capacity and Count as they would be without a cut. They do
// include a scale above 1.
func (l *Limit) uncutCapacity() int64 { return max(l.Capacity, l.fullCapacity) }

func (l *Limit) uncutCount() float64 {
	if l.Count < l.fullCount {
		return l.fullCount
	}
	return l.Count
}

// weight returns the micro-tokens that one token takes in the throttle.
func (l *Limit) weight() int64 { return int64(math.Round(micro * l.uncutCount() / l.Count)) }

// cutBucket is a token or leaky bucket behind its throttle.
type cutBucket struct{ counter }

var cutCounters = [...]counter{
	TokenBucket: cutBucket{tokenBucket{}},
	LeakyBucket: cutBucket{leakyBucket{}},
}

var cutSuppliedBucket counter = cutBucket{suppliedBucket{}}

func (b cutBucket) settle(l *Limit, s State, now int64) State {
	s = b.counter.settle(l, s, now)
	s.cutAt, s.extra = l.drain(s.cutAt, min(s.extra, l.Capacity*l.weight()), now)
	return s
}

func (b cutBucket) room(l *Limit, s State) int64 {
	weight := l.weight()
	return min(b.counter.room(l, s), (l.Capacity*weight-s.extra)/weight)
}

func (b cutBucket) add(l *Limit, s State, cost int64) State {
	return b.queue(l, b.counter.add(l, s, cost), cost)
}

func (b cutBucket) adjust(l *Limit, s State, cost, now int64) State {
	return b.queue(l, b.counter.adjust(l, s, cost, now), cost)
}

// queue adds to the throttle a cost that the bucket has just taken. It leaves the throttle no more
// room than the bucket has, so a key that has used up its burst gets no second burst. The throttle
// holds no debt, because the debt would outlast this cut and slow the key in the next one.
func (b cutBucket) queue(l *Limit, s State, cost int64) State {
	weight, size := l.weight(), l.Capacity
	cost = min(max(cost, -size), size)
	least := size - min(max(0, b.counter.room(l, s)), size)
	s.extra = min(max(s.extra+cost*weight, least*weight), size*weight)
	return s
}

// fitsAt treats a cost above the scaled capacity as fitting once the throttle is empty.
func (b cutBucket) fitsAt(l *Limit, s State, cost int64) (at int64) {
	if cost > b.counter.room(l, s) {
		at = b.counter.fitsAt(l, s, cost)
	}
	if excess := s.extra - max(0, l.Capacity-cost)*l.weight(); excess > 0 {
		at = max(at, s.cutAt+l.timeToEarn(excess))
	}
	return at
}
