package fallback

import (
	"context"
	"sync"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// Debts are paid at most repayKeys at a time, with a pause between.
const (
	repayKeys  = 64
	repayPause = 5 * time.Millisecond
)

// handOver pays the debts. While a breaker is about to close, it keeps paying new ones as
// they arise, because other daemons may already be deciding from Redis again.
func (s *Store) handOver(ctx context.Context) {
	for s.repay(ctx); ctx.Err() == nil && s.breakers.handingOver(); s.repay(ctx) {
		time.Sleep(repayPause)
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
	_, redisNow, err := s.redis.Apply(s.call(buckets.Peek, charges, start))
	if err == nil {
		s.paid(charges, redisNow)
		return
	}
	if !redisconn.MayHaveRun(err) {
		s.restore(charges, buckets.Peek)
	} else {
		s.restoreLeases(charges)
	}
	redisconn.IfNeverRun(err, func() { s.restore(charges, buckets.Peek) })
	if b.open.Load() {
		b.probed(s.now(), err)
	} else {
		b.fail(charges[0].Key, start, s.now(), err)
	}
}

// paid reads Redis's answer to one key's payment, which shows what the other daemons have spent.
func (s *Store) paid(charges []buckets.Charge, redisNow int64) {
	defer s.cache.unlock(s.cache.lock(charges))
	if e, ok := s.cache.shard(charges[0].Key).lru.Peek(charges[0].Key); ok {
		for i := range charges {
			s.adoptIfLower(e, &charges[i], redisNow-s.micros(s.now()))
		}
	}
}

// adoptIfLower adopts Redis's answer for a key that is still spending its share, but only if the
// answer leaves less room. Less room means that other daemons have spent more. More room may only
// mean that they have not paid yet.
func (s *Store) adoptIfLower(e *entry, answer *buckets.Charge, skew int64) {
	bal := e.balance(answer.Limit)
	unpaid := bal.unpaid()
	if bal.amends == nil && !countsLeases(answer.Limit) && answer.Used+unpaid > s.spend(e, bal, 0) {
		bal.state, e.skew = answer.State, skew
		s.spend(e, bal, unpaid)
	}
}

// due removes the debts of up to repayKeys keys from the cache, and returns them as charges.
func (s *Store) due() (due [][]buckets.Charge) {
	for i := range s.cache.shards {
		due = s.appendDue(due, &s.cache.shards[i])
	}
	return due
}

func (s *Store) appendDue(due [][]buckets.Charge, sh *shard) [][]buckets.Charge {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	// Map iteration starts at a random key. It stops after repayKeys skipped keys, so that the
	// debtors of a failing node never keep the shard locked for long.
	skipped := 0
	for key, e := range sh.debtors {
		if len(due) == repayKeys || skipped == repayKeys {
			break
		}
		if !s.breaker(key).answering() {
			skipped++
			continue
		}
		s.cache.setDebtor(key, nil)
		var charges []buckets.Charge
		for i := range e.balances {
			c := buckets.Charge{Key: key, Limit: e.balances[i].limit}
			s.takeDebt(e, &e.balances[i], &c)
			if carriesDebt(&c) {
				charges = append(charges, c)
			}
		}
		if charges != nil {
			due = append(due, charges)
		}
	}
	return due
}
