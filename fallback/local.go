package fallback

import (
	"time"

	"github.com/adaptived/adaptived/buckets"
)

// denialLife bounds how long a denial is repeated without asking the store,
// and so how long a refund or reset on another daemon can go unseen.
const denialLife = time.Second

// outageRetry is the retry time given to a request that mode Deny refuses.
const outageRetry = time.Second

// Denies reports whether the request was denied in the last second at the same cost, and would
// still be denied. If so, it fills in the outcome.
//
// Redis need not be asked, because spending on other daemons can only have left less room.
func (s *Store) Denies(r *Request) bool {
	r.Allowed, r.Source = true, Redis
	if s.redis == nil {
		r.Source = Memory
	}
	for p := range s.parts(r) {
		if s.stillDenied(p, s.micros(r.start), r.Source) {
			r.Allowed = false
		}
	}
	return !r.Allowed
}

func (s *Store) stillDenied(p part, now int64, source Source) bool {
	if now >= s.cache.denialsUntil(p.charges[0].Key).Load() {
		return false
	}
	defer s.cache.unlock(s.cache.lock(p.charges))
	if !s.cache.find(p) {
		return false
	}
	for _, n := range p.notes {
		// Another daemon may end a lease, or refund an attempt, at any moment.
		if now >= n.entry.deniedUntil || n.cost != n.entry.deniedCost || countsLeases(n.limit) {
			return false
		}
	}
	return !s.decide(buckets.Peek, p, now, source)
}

// applyLocal decides a part from memory. If owe is set, it records the operation as a debt to Redis.
func (s *Store) applyLocal(op buckets.Op, p part, source Source, owe bool) (allowed bool) {
	defer s.cache.unlock(s.cache.lock(p.charges))
	s.cache.findOrMake(p, s.skew.Load(), op != buckets.Peek) // a peek must not evict another key
	now := s.micros(s.now())
	if source == Fallback {
		s.judgeLockouts(op, p, now)
	}
	allowed = s.decide(op, p, now, source)
	for i := range p.charges {
		c, n := &p.charges[i], &p.notes[i]
		// The fallback's denials are not remembered: Redis may be back for the next check.
		s.noteOutcome(c.Key, n, op == buckets.Take && !allowed && source == Memory, now)
		if source != Fallback {
			continue
		}
		if op == buckets.Take && allowed && n.mode == Local {
			n.entry.sharedAt = now
		}
		if countsLeases(n.limit) {
			s.recordLease(op, c, n.entry, allowed, owe)
			continue
		}
		if op == buckets.Take && allowed || op == buckets.Overdraw {
			n.entry.balance(n.limit).noteWeight(n.cost, s.weight(source, n.mode))
		}
		s.recordLockout(c, n.entry, now+p.notes[0].entry.skew)
		if owe && allowed && op != buckets.Peek {
			s.recordDebt(op, c, n.entry)
		}
	}
	return allowed
}

// decide applies op to the entries that the notes point at.
//
// States count against the whole fleet's limit, so Redis's last answer needs no conversion. A
// daemon keeps to its share by weighing each cost as if every daemon had spent it: in a fleet of 4,
// a cost of 1 counts as 4.
func (s *Store) decide(op buckets.Op, p part, now int64, source Source) (allowed bool) {
	refused := false
	now += p.notes[0].entry.skew
	for i := range p.charges {
		c, n := &p.charges[i], &p.notes[i]
		bal := n.entry.balance(n.limit)
		c.State = bal.state
		dropDebt(c)
		if source == Fallback {
			c.Changes = bal.presumeHeld(op, c.Lease, now)
		}
		c.Limit, c.Cost = weigh(op, n.limit, n.cost, s.weight(source, n.mode))
		n.unavailable = source == Fallback && n.mode == Deny && op.Deniable()
		refused = refused || n.unavailable
		if source == Fallback && n.mode == Allow && op.Deniable() {
			c.Cost = 0
		}
	}
	if refused {
		op = buckets.Peek
	}
	allowed = buckets.Apply(op, now, p.charges) && !refused

	for i := range p.charges {
		c, n := &p.charges[i], &p.notes[i]
		if allowed && op == buckets.Take && c.Cost < n.cost {
			c.Owed = n.cost // mode Allow still counts what it admits, as far as that fits
			buckets.Apply(buckets.Peek, now, p.charges[i:i+1])
		}
		n.entry.balance(n.limit).state = c.State
		if weight := s.weight(source, n.mode); !countsLeases(n.limit) {
			c.Remaining, c.Debt = c.Remaining/weight, (c.Debt+weight-1)/weight
		}
		c.Limit, c.Cost, c.Owed, c.Lenient, c.Changes = n.limit, n.cost, 0, false, nil
		if n.unavailable {
			c.Result = buckets.Result{Denied: true, Reset: outageRetry, Next: outageRetry}
		}
	}
	return allowed
}

// weigh multiplies a cost by the number of daemons that share the limit. If the product
// could never fit, it caps the cost or enlarges the bucket, so that a small limit still
// lets someone through.
func weigh(op buckets.Op, l *buckets.Limit, cost, daemons int64) (*buckets.Limit, int64) {
	switch weighed := cost * daemons; {
	case countsLeases(l):
		return shareOf(l, daemons), cost
	case weighed <= l.Capacity:
		return l, weighed
	case op == buckets.Refund, op == buckets.Release, op == buckets.Overdraw && (cost > l.Capacity || l.Algorithm.IsBucket()):
		return l, min(weighed, maxOwed)
	case !l.Algorithm.IsBucket():
		return l, l.Capacity
	}
	deeper := *l // only the capacity grows, so the fleet keeps to the configured rate
	deeper.Capacity = min(cost*daemons, buckets.MaxCapacity)
	return &deeper, deeper.Capacity
}

func (s *Store) weight(source Source, mode Mode) int64 {
	if source != Fallback || mode != Local || !s.split.Load() {
		return 1
	}
	return int64(s.Instances())
}

// remember stores the answer that Redis gave at its time redisNow, and reports whether the answer
// stands. Just after a stall, a check that Redis allowed is still denied if this daemon's share has
// no room: see stall.go.
func (s *Store) remember(op buckets.Op, p part, allowed bool, redisNow int64, unsettled bool) (stands bool) {
	now := s.micros(s.now())
	s.skew.Store(redisNow - now)
	defer s.cache.unlock(s.cache.lock(p.charges))
	s.cache.findOrMake(p, 0, true)
	if unsettled && allowed && !s.applyShare(op, p, now) {
		return false
	}
	for i := range p.charges {
		c, e := &p.charges[i], p.notes[i].entry
		bal := e.balance(c.Limit)
		dropDebt(c) // Redis has received it
		switch {
		case countsLeases(c.Limit):
			bal.followLease(op, c, allowed, redisNow)
			e.skew = redisNow - now
		case unsettled && s.onShare(e, now):
			// Keep the local state. Redis's answer includes concurrent checks that have not been
			// taken from the share yet, so adopting it would count them twice.
		case !op.Deniable() || !bal.isNewer(redisNow, c.Used):
			bal.learn(c, redisNow)
			e.skew = redisNow - now
			s.cover(e, bal)
			s.noteOutcome(c.Key, &p.notes[i], op == buckets.Take && !allowed, now)
		}
	}
	return true
}

// noteOutcome starts a remembered denial, or ends one.
func (s *Store) noteOutcome(key buckets.Key, n *note, denied bool, now int64) {
	e := n.entry
	e.deniedUntil = 0
	if denied {
		e.deniedUntil, e.deniedCost = now+denialLife.Microseconds(), n.cost
		s.cache.denialsUntil(key).Store(e.deniedUntil)
	}
}

// noteWeight records the smallest weight with which any owed cost was taken from the state.
// takeDebt divides by it. Because weigh caps large costs, the weight can be less than the fleet
// size, and dividing by the fleet size would then understate the debt.
func (b *balance) noteWeight(cost, daemons int64) {
	weight := int32(max(1, min(daemons, b.limit.Capacity/max(1, cost))))
	if b.owed == 0 || weight < b.weight {
		b.weight = weight
	}
}

// learn keeps an answer that Redis gave at its time redisNow.
func (b *balance) learn(answer *buckets.Charge, redisNow int64) {
	b.state, b.whole, b.seen, b.used, b.overdraftUntil = answer.State, nil, redisNow, answer.Used, 0
	if answer.Debt > 0 && b.limit.Algorithm.IsBucket() {
		b.overdraftUntil = redisNow + answer.Next.Microseconds()
	}
}

// isNewer reports whether the balance holds a later answer than the one given, which happens
// because the callers of a batch wake in any order. An answer that seems a second or more
// older means that Redis's clock was set back, and is accepted.
func (b *balance) isNewer(redisNow, used int64) bool {
	ahead := b.seen - redisNow
	return ahead > 0 && ahead < time.Second.Microseconds() || ahead == 0 && b.used > used
}
