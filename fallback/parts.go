package fallback

import (
	"iter"
	"slices"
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

// slotEnd returns the index of the first charge after from that is in another Cluster slot, or the
// number of charges if there is none.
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

// A piece is a part, with its request and its outcome.
type piece struct {
	part
	of      *Request
	breaker *breaker // nil if Redis is not asked
	allowed bool
	source  Source
}

// doTogether sends all parts of the requests to Redis at once. A request whose keys span Cluster
// slots cannot be decided atomically, so if one of its parts is denied, the others are refunded.
func (s *Store) doTogether(requests []*Request) {
	pieces, calls := make([]piece, 0, len(requests)), make([]buckets.Call, 0, len(requests))
	for _, r := range requests {
		r.Allowed, r.Source = true, Redis
		for p := range s.parts(r) {
			next := piece{part: p, of: r}
			if b := s.breaker(p.charges[0].Key); s.shouldAsk(b, r.op, p, r.start) {
				next.breaker, calls = b, append(calls, s.callFor(r.op, p, r.start))
			}
			pieces = append(pieces, next)
		}
	}
	outcomes := s.redis.ApplyAll(calls)
	for i := range pieces {
		p, r := &pieces[i], pieces[i].of
		if p.breaker == nil {
			p.allowed, p.source = s.applyLocal(r.op, p.part, Fallback, true), Fallback
		} else {
			p.allowed, p.source = s.conclude(p.breaker, r.op, p.part, r.start, outcomes[0])
			outcomes = outcomes[1:]
		}
		r.Allowed, r.Source = r.Allowed && p.allowed, max(r.Source, p.source)
	}
	if charged := slices.DeleteFunc(pieces, func(p piece) bool { return !p.allowed || p.of.Allowed || p.of.op != buckets.Take }); len(charged) > 0 {
		s.refund(charged, s.waitUntil(requests[0].start, requests[0].GiveUp))
	}
}

// refund gives the pieces' costs back, and brings their results up to date. It waits until
// the deadline at most; a slower refund finishes in the background.
func (s *Store) refund(pieces []piece, deadline time.Time) {
	refunds, start := make([]*Request, len(pieces)), s.now()
	for i, p := range pieces {
		refunds[i] = &Request{Charges: slices.Clone(p.charges), notes: slices.Clone(p.notes), op: buckets.Refund, start: start}
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.DoAll(refunds)
	}()
	select {
	case <-done:
		for i, p := range pieces {
			copy(p.charges, refunds[i].Charges)
		}
	case <-time.After(time.Until(deadline)):
		for _, p := range pieces {
			for i := range p.charges {
				p.charges[i].Remaining += p.charges[i].Cost
			}
		}
	}
}
