package fallback

import (
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/adaptived/adaptived/buckets"
)

// parts yields the request's charges, one Cluster slot's at a time.
func (s *Store) parts(r *Request) iter.Seq[part] {
	return func(yield func(part) bool) {
		for from := 0; from < len(r.Charges); {
			to := s.slotEnd(r, from)
			if !yield(r.part(from, to)) {
				return
			}
			from = to
		}
	}
}

// slotEnd returns the end of the run of charges in the same slot as from.
func (s *Store) slotEnd(r *Request, from int) int {
	if s.conn == nil || !s.conn.Clustered() {
		return len(r.Charges)
	}
	slot, to := s.redis.Slot(r.Charges[from].Key), from+1
	for to < len(r.Charges) && s.redis.Slot(r.Charges[to].Key) == slot {
		to++
	}
	return to
}

// doAcrossSlots decides a request whose keys span Cluster slots, which no single atomic
// call can do. The slots are asked concurrently, so a frozen shard does not use up the
// others' time. A denial in one slot refunds the others.
func (s *Store) doAcrossSlots(r *Request) {
	var (
		asked   sync.WaitGroup
		mu      sync.Mutex
		charged []part
	)
	r.Allowed, r.Source = true, Redis
	for p := range s.parts(r) {
		asked.Go(func() {
			allowed, source := s.apply(r.op, p, r.start)
			mu.Lock()
			defer mu.Unlock()
			r.Allowed, r.Source = r.Allowed && allowed, max(r.Source, source)
			if allowed && r.op == buckets.Take {
				charged = append(charged, p)
			}
		})
	}
	asked.Wait()
	if !r.Allowed {
		s.refund(charged, s.patience(r.start, r.GiveUp))
	}
}

// refund gives the parts' costs back. It waits until the deadline at most; a slower refund
// finishes in the background.
func (s *Store) refund(parts []part, deadline time.Time) {
	done := make(chan struct{}, len(parts))
	for _, p := range parts {
		own := part{charges: slices.Clone(p.charges), notes: slices.Clone(p.notes)}
		for i := range p.charges {
			p.charges[i].Remaining += p.charges[i].Cost
		}
		go func() {
			s.apply(buckets.Refund, own, s.now())
			done <- struct{}{}
		}()
	}
	late := time.After(time.Until(deadline))
	for range parts {
		select {
		case <-done:
		case <-late:
			return
		}
	}
}
