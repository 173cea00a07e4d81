package limiter

import (
	"errors"
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
)

// A Way is how an item's cost is treated.
type Way uint8

// The ways.
const (
	Taken    Way = iota // charged only if the whole batch is allowed, as a check is
	Counted             // charged unless the batch is shed; denied if the charge goes past the limit
	Spent               // like Counted, but always charged; draws on the target's budget only at cost 0
	Returned            // given back
)

// An Item is a check with a decision of its own.
type Item struct {
	Check
	Under *Policy // unless nil, in place of the check's named policy
	Way   Way
	// Optional items deny their batch only if all of them are over their limits.
	Optional bool

	// Decision is the item's answer. Its Scaled may be nil if the store was not asked about the item.
	Decision Decision

	subject          subject
	decided, charged bool
}

// A Batch is one request's items. Using one again saves allocations.
type Batch struct {
	Items []Item
	Route Route
	// Tag is set by DecideEach, as Decide sets a Request's.
	Tag controller.Tag
	// GiveUp, unless zero, is when to stop waiting for Redis and answer from memory.
	GiveUp time.Time

	request Request
	round   []*Item
	shed    bool
}

// DecideEach answers a batch that arrived at now. An error means that it is faulty,
// and nothing was charged. The usual batch takes one trip to the store.
func (l *Limiter) DecideEach(b *Batch, now time.Time) (allowed bool, err error) {
	if err := b.resolve(l.rules.Load()); err != nil {
		return false, err
	}
	l.refuseEach(b, now)
	l.run(b, buckets.Refund, now, func(it *Item) bool { return it.Way == Returned })
	l.run(b, buckets.Overdraw, now, func(it *Item) bool { return it.Way == Spent })

	// Binding items must all pass or all fail, so they go to the store together.
	binding := func(it *Item) bool { return it.Way == Taken && !it.Optional && !it.subject.Policy.Shadow }
	if b.gather(buckets.Take, now, binding) && b.allowed() && l.store.Denies(&b.request.store) {
		b.read()
	}
	admitted := b.admit(now)
	if !b.shed {
		l.run(b, buckets.Overdraw, now, func(it *Item) bool { return it.Way == Counted })
		l.run(b, buckets.Take, now, binding)
		for _, shadow := range [...]bool{false, true} {
			for i := range b.Items {
				l.run(b, buckets.Take, now, func(it *Item) bool { return it == &b.Items[i] && it.subject.Policy.Shadow == shadow })
			}
		}
	}
	allowed, b.request.Op = b.allowed(), buckets.Take
	if allowed {
		b.Tag = b.request.tag()
	} else {
		if admitted {
			b.request.giveBack(b.request.claims)
		}
		l.uncharge(b, now)
	}
	b.count(allowed, l.store.Source())
	return allowed, nil
}

func (b *Batch) resolve(rules *ruleSet) (err error) {
	b.shed, b.Tag = false, controller.Tag{}
	b.request.giveUp, b.request.Route, b.request.routes = b.GiveUp, b.Route, b.request.routes[:0]
	for i := range b.Items {
		it := &b.Items[i]
		if p := it.Under; p != nil {
			it.subject = subject{Scaled: p.InForce(), key: buckets.NewKey(p.Space, it.Key), cost: it.Cost}
		} else if it.subject, err = rules.resolveAnyKey(it.Check); err != nil {
			return err
		}
		b.request.spare(&it.subject, it.Way == Returned)
		it.Decision, it.decided, it.charged = Decision{}, false, false
	}
	return nil
}

// resolveAnyKey resolves a check, but where the policy needs an address it counts all
// other keys as 0.0.0.0. A client may have written the key, and an error would lift every
// limit on its request.
func (rs *ruleSet) resolveAnyKey(c Check) (subject, error) {
	s, _, err := rs.resolve(&c)
	if _, unreadable := errors.AsType[*NotAddressError](err); unreadable {
		c.Key = []byte("0.0.0.0")
		s, _, err = rs.resolve(&c)
	}
	return s, err
}

// refuseEach decides the items that no balance could change.
func (l *Limiter) refuseEach(b *Batch, now time.Time) {
	for i := range b.Items {
		switch it := &b.Items[i]; {
		case it.subject.listed == Exempt:
			it.decide(Decision{Reason: Exempt, Source: l.store.Source()})
		case it.Way == Taken || it.Way != Returned && it.subject.listed == Blocked:
			b.request.enforced = append(b.request.enforced[:0], it.subject)
			if d, found := l.refuse(&b.request, b.request.enforced, now); found {
				it.decide(d)
			}
		}
	}
}

func (it *Item) decide(d Decision) {
	if !d.Reason.Allows() && it.subject.Policy.Shadow {
		d.Reason, d.RetryAfter = Shadow, 0
	}
	d.addJitter()
	it.Decision, it.decided = d, true
}

// allowed reports whether the decisions so far let the batch pass.
func (b *Batch) allowed() bool {
	options, open := 0, 0
	for i := range b.Items {
		switch it := &b.Items[i]; {
		case it.Optional && it.Decision.Reason.Allows():
			options, open = options+1, open+1
		case it.Optional:
			options++
		case !it.Decision.Reason.Allows():
			return false
		}
	}
	return !b.shed && (options == 0 || open > 0)
}

// admit draws on the targets' budgets, once for the whole batch.
func (b *Batch) admit(now time.Time) (admitted bool) {
	r := &b.request
	r.Op, r.enforced = buckets.Take, r.enforced[:0]
	for i := range b.Items {
		if it := &b.Items[i]; it.reachesTarget() {
			r.enforced = append(r.enforced, it.subject)
			// A Counted cost that no limit could hold is sure to be denied, and must not drain the budget meanwhile.
			r.enforced[len(r.enforced)-1].cost = max(1, min(it.Cost, it.subject.Limits[it.subject.smallest()].Capacity))
		}
	}
	r.claim()
	if !b.allowed() {
		r.turnAway(slices.ContainsFunc(b.Items, func(it Item) bool { return it.Decision.Reason == Overload }))
		return false
	}
	by := r.admit(now)
	for i := 0; by != nil && i < len(b.Items); i++ {
		if it := &b.Items[i]; it.reachesTarget() && it.subject.Policy.gate == by.Policy.gate {
			it.decide(overload(it.subject.Scaled, it.subject.smallest()))
		}
	}
	b.shed = by != nil
	return !b.shed
}

func (it *Item) reachesTarget() bool {
	isRequest := it.Way < Spent || it.Way == Spent && it.Cost == 0
	return isRequest && it.subject.listed == OK && !it.subject.Policy.Shadow
}

// run applies op to the chosen items that are undecided. Once the batch is denied, Take becomes Peek.
func (l *Limiter) run(b *Batch, op buckets.Op, now time.Time, chosen func(*Item) bool) {
	for {
		if op == buckets.Take && !b.allowed() {
			op = buckets.Peek
		}
		if !b.gather(op, now, chosen) {
			return
		}
		l.store.Do(&b.request.store)
		b.read()
	}
}

// gather prepares one trip to the store. Of items with the same key, it takes only the first.
func (b *Batch) gather(op buckets.Op, now time.Time, chosen func(*Item) bool) (some bool) {
	r := &b.request
	r.Op, r.enforced, b.round = op, r.enforced[:0], b.round[:0]
	for i := range b.Items {
		it := &b.Items[i]
		if !it.decided && chosen(it) && !slices.ContainsFunc(b.round, func(other *Item) bool { return other.subject.key == it.subject.key }) {
			b.round, r.enforced = append(b.round, it), append(r.enforced, it.subject)
		}
	}
	r.prepare(r.enforced, now)
	return len(b.round) > 0
}

// read gives each item of the trip its decision.
func (b *Batch) read() {
	r, first := &b.request, 0
	for i, it := range b.round {
		charges := r.store.Charges[first : first+len(it.subject.Limits)]
		// The store never denies an Overdraw, so denials and the policy's on_outage are applied here.
		overdraft, mode := r.Op == buckets.Overdraw, fallback.Local
		if r.store.Source == fallback.Fallback {
			mode = it.subject.Policy.OnOutage
		}
		for k := 0; overdraft && k < len(charges); k++ {
			charges[k].Denied = charges[k].Locked > 0 || charges[k].Debt > 0 && mode != fallback.Allow
		}
		d := describe(&r.store, first, r.enforced[i:i+1])
		switch {
		case overdraft && mode == fallback.Deny:
			d.Reason, d.RetryAfter = StoreUnavailable, overloadRetry
		case r.Op == buckets.Take && !r.store.Allowed && d.Reason == OK && d.Remaining == 0 && d.Reset == 0:
			d.Scaled = nil // a remembered denial in another Cluster slot meant that this item was not read
		}
		it.decide(d)
		it.charged, first = r.Op == buckets.Take && r.store.Allowed, first+len(charges)
	}
}

// uncharge refunds what was taken before a later trip denied the batch.
func (l *Limiter) uncharge(b *Batch, now time.Time) {
	for i := range b.Items {
		b.Items[i].decided = !b.Items[i].charged
	}
	l.run(b, buckets.Refund, now, func(*Item) bool { return true })
}

// count updates the policies' counters: for every item of an allowed batch, but only for
// the first denying item of a denied one. Returned items are not counted.
func (b *Batch) count(allowed bool, usual fallback.Source) {
	for i := range b.Items {
		it := &b.Items[i]
		d := &it.Decision
		if d.Reason == Overload {
			d.Source = usual
		}
		if it.Way != Returned && (allowed || !d.Reason.Allows()) {
			it.subject.Policy.counts[d.Reason][d.Source].Add(1)
			if !allowed {
				return
			}
		}
	}
}
