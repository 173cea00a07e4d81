package limiter

import (
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/fallback"
)

// A group is a set of subjects that pass or fail together, in one request to the store. A request's
// enforced subjects are one group. Each shadow subject is a separate group, so that it cannot deny the
// others.
type group struct {
	subjects     []*subject
	decision     Decision
	store        fallback.Request
	asked        bool     // store holds a request whose answer has not been read
	tooExpensive *subject // the subject whose cost exceeds a limit's capacity, or nil
}

func (g *group) reset() {
	g.subjects, g.decision, g.asked, g.tooExpensive = g.subjects[:0], Decision{}, false, nil
}

// refuse denies the group if some subject cannot pass, whatever its balance. If the cost is too large,
// refuse still asks the store what remains, so that the caller can retry with a smaller cost.
func (g *group) refuse(r *Request, source fallback.Source, now time.Time) (refused bool) {
	d, s := certainDenial(g.subjects, r.Op)
	if s == nil {
		return false
	}
	d.Source = source
	g.decision = s.decide(d)
	if d.Reason == CostExceedsLimit {
		g.begin(r, buckets.Peek, now)
		g.store.Add(s.key, s.Limits[d.Index:d.Index+1], 0, s.Policy.OnOutage)
		g.asked, g.tooExpensive = true, s
	}
	return true
}

// certainDenial returns the denial of a subject that is blocked, or whose cost exceeds some
// limit's capacity. If the cost exceeds only the scaled capacity, it may pass later, so
// the reason is Overload.
func certainDenial(subjects []*subject, op buckets.Op) (d Decision, by *subject) {
	if k := slices.IndexFunc(subjects, func(s *subject) bool { return s.listed == Blocked }); k >= 0 {
		return Decision{Reason: Blocked, Scaled: subjects[k].Scaled, Index: subjects[k].smallest()}, subjects[k]
	}
	for _, s := range subjects {
		for i := 0; i < len(s.Limits) && op.Deniable(); i++ {
			switch {
			case s.cost <= s.Limits[i].Capacity, s.Limits[i].Algorithm == buckets.InFlight:
			case s.cost > s.Policy.Limits[i].Capacity:
				return Decision{Reason: CostExceedsLimit, Scaled: s.Scaled, Index: i}, s
			default:
				d, by = overload(s.Scaled, i), s
			}
		}
	}
	return d, by
}

// shed denies the group, and each of its subjects that draws on the same budget as by.
func (g *group) shed(by *Scaled, source fallback.Source) {
	g.asked, g.decision = false, overload(by, by.smallest())
	g.decision.Source = source
	for _, s := range g.subjects {
		if s.Policy.gate == by.Policy.gate {
			d := overload(s.Scaled, s.smallest())
			d.Source = source
			s.decide(d)
		}
	}
}

func (g *group) begin(r *Request, op buckets.Op, now time.Time) {
	g.store.Begin(op, now)
	g.store.GiveUp, g.store.Lease = r.GiveUp, r.lease
}

// ask prepares the group's request to the store.
func (g *group) ask(r *Request, op buckets.Op, now time.Time) {
	g.begin(r, op, now)
	for _, s := range g.subjects {
		if !s.admitOnly {
			g.store.Add(s.key, s.Limits, s.cost, s.Policy.OnOutage)
			g.store.Add(s.key, s.Policy.Pending, s.cost, s.Policy.OnOutage)
		}
	}
	g.asked = len(g.store.Charges) > 0
}

// read turns the store's answer into decisions, if the store was asked.
func (g *group) read(r *Request) {
	if !g.asked {
		return
	}
	g.asked = false
	if s := g.tooExpensive; s != nil {
		d := describeLimit(&g.store, 0, s, g.decision.Index)
		d.Reason, d.RetryAfter = CostExceedsLimit, 0
		g.decision = s.decide(d)
		return
	}
	var delay time.Duration
	g.decision = Decision{}
	first := 0
	for _, s := range g.subjects {
		if s.admitOnly {
			continue
		}
		d := s.decide(describe(&g.store, first, s, r.DenyDebt))
		if d.tighter(&g.decision) {
			g.decision = d
		}
		delay, first = max(delay, d.Delay), first+len(s.Limits)+len(s.Policy.Pending)
		if !g.store.Allowed && d.Reason == OK && d.Remaining == 0 && d.Reset == 0 {
			s.answer.Scaled = nil // not read from the store, because a denial was remembered for another Cluster slot
		}
	}
	g.decision.Delay = delay
}
