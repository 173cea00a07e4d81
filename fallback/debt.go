package fallback

import (
	"context"
	"sync"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// A debt is taken off the books before it is sent, and put back only when it
// surely did not arrive. So it is charged at most once.

// Debts are paid at most repayKeys at a time, with a pause between.
const (
	repayKeys  = 64
	repayPause = 5 * time.Millisecond
)

// collect moves the part's debts into its charges, so that Redis hears of
// them before it decides anything more for these keys.
func (s *Store) collect(p part) {
	if s.cache.indebted.Load() == 0 {
		return
	}
	defer s.cache.unlock(s.cache.lock(p.charges))
	for i := range p.charges {
		c := &p.charges[i]
		if e := s.cache.shard(c.Key).debtors[c.Key]; e != nil {
			c.Owed = s.takeDebt(e, e.slot(c.Limit))
		}
	}
}

// takeDebt clears a slot's debt, and returns the part of it that time has not
// repaid: tokens refill and windows end during an outage too.
func (s *Store) takeDebt(e *entry, sl *slot) int64 {
	if sl.owed == 0 {
		return 0
	}
	owed := min(sl.owed, (s.spend(e, sl, 0)+sl.weight-1)/sl.weight)
	sl.owed = 0
	return owed
}

// cover makes the slot's balance show its debt. An answer from Redis that does
// not know of the debt would otherwise pass for time having repaid it.
func (s *Store) cover(e *entry, sl *slot) {
	if sl.owed > 0 {
		s.spend(e, sl, max(0, sl.owed*sl.weight-s.spend(e, sl, 0)))
	}
}

// spend takes cost from a slot as far as it fits, and returns how much is in use.
func (s *Store) spend(e *entry, sl *slot, cost int64) (used int64) {
	balance := [1]buckets.Charge{{Limit: sl.limit, State: sl.state, Owed: cost}}
	buckets.Apply(buckets.Peek, s.micros(s.now())+e.skew, balance[:])
	sl.state = balance[0].State
	return sl.limit.Capacity - balance[0].Remaining
}

// restore puts back the debts that the charges carried.
func (s *Store) restore(charges []buckets.Charge) {
	defer s.cache.unlock(s.cache.lock(charges))
	for i := range charges {
		c := &charges[i]
		if c.Owed == 0 {
			continue
		}
		if e, ok := s.cache.shard(c.Key).lru.Peek(c.Key); ok {
			sl := e.slot(c.Limit)
			sl.owed += c.Owed
			s.cover(e, sl)
			s.cache.setDebtor(c.Key, e)
		}
	}
}

// repay sends the debts of all keys whose node is answering.
func (s *Store) repay(ctx context.Context) {
	for ctx.Err() == nil {
		due := s.due()
		if len(due) == 0 {
			return
		}
		var sent sync.WaitGroup
		for _, charges := range due {
			sent.Go(func() { s.pay(charges) })
		}
		sent.Wait()
		time.Sleep(repayPause)
	}
}

func (s *Store) pay(charges []buckets.Charge) {
	start, b := s.now(), s.breaker(charges[0].Key)
	_, _, err := s.redis.Apply(buckets.Call{Op: buckets.Peek, Charges: charges, Deadline: start.Add(s.conn.Timeout())})
	if err == nil {
		return
	}
	if !redisconn.MayHaveRun(err) {
		s.restore(charges)
	}
	redisconn.IfNeverRun(err, func() { s.restore(charges) })
	if b.open.Load() {
		b.probed(s.now(), err)
	} else {
		b.fail(charges[0].Key, start, s.now(), err)
	}
}

// due takes the debts of up to repayKeys keys off the books.
func (s *Store) due() (due [][]buckets.Charge) {
	for i := range s.cache.shards {
		due = s.appendDue(due, &s.cache.shards[i])
	}
	return due
}

func (s *Store) appendDue(due [][]buckets.Charge, sh *shard) [][]buckets.Charge {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	// The walk starts at a random key, and is cut short so that a failing
	// node's debtors never hold the lock for long.
	passed := 0
	for key, e := range sh.debtors {
		if len(due) == repayKeys || passed == repayKeys {
			break
		}
		if !s.breaker(key).answering() {
			passed++
			continue
		}
		s.cache.setDebtor(key, nil)
		var charges []buckets.Charge
		for i := range e.slots {
			if owed := s.takeDebt(e, &e.slots[i]); owed > 0 {
				charges = append(charges, buckets.Charge{Key: key, Limit: e.slots[i].limit, Owed: owed})
			}
		}
		if charges != nil {
			due = append(due, charges)
		}
	}
	return due
}
