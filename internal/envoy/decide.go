package envoy

import (
	"bytes"
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/limiter"
)

// A hitMode says how a descriptor's hits are charged.
type hitMode uint8

const (
	takenHits    hitMode = iota // charged only if the whole request is allowed, as a check is
	countedHits                 // charged unless the request is shed; denied if the charge goes past the limit
	spentHits                   // like countedHits, but always charged
	returnedHits                // given back
)

// An item is the check for one descriptor, with its decision.
type item struct {
	limiter.Check
	mode   hitMode
	quota  bool // quotas deny a request only if all of them are over their limits
	byRule bool // it has no descriptor: the route's rule added it

	decision        limiter.Decision // its Scaled is nil if no limit was looked at
	decided         bool
	takenSeparately bool
}

// isRequest reports whether the item stands for a request that the service is about to work on. That
// includes a descriptor with a hits_addend of 0, which a gateway sends before it knows the cost.
func (it *item) isRequest() bool { return it.mode < spentHits || it.mode == spentHits && it.Cost == 0 }

// decide asks the limiter about the items. In the usual call all hits are takenHits, and they form one
// limiter request, c.main. Hits in the other modes are charged in secondary requests. For those items,
// c.main only draws on the target's budget.
func (c *call) decide(l *limiter.Limiter, now time.Time) (allowed bool, err error) {
	c.decideEach(l, buckets.Refund, now, func(it *item) bool { return it.mode == returnedHits })
	c.decideEach(l, buckets.Overdraw, now, func(it *item) bool { return it.mode == spentHits })
	if err := c.admit(l, now); err != nil {
		return false, err
	}
	if c.main.Decision.Reason != limiter.Overload {
		c.decideEach(l, buckets.Overdraw, now, func(it *item) bool { return it.mode == countedHits })
		for _, quota := range [...]bool{false, true} {
			if c.allowed() {
				c.decideEach(l, buckets.Take, now, func(it *item) bool { return it.quota == quota })
			}
		}
	}
	allowed = c.allowed()
	if !allowed && c.main.Decision.Reason != limiter.Overload {
		c.undo(l, now)
		c.decideEach(l, buckets.Peek, now, func(it *item) bool { return !it.byRule }) // the other statuses show what remains
	}
	c.count(allowed)
	return allowed, nil
}

// undo gives back the hits that were taken before a later step denied the request.
func (c *call) undo(l *limiter.Limiter, now time.Time) {
	if len(c.main.Checks) > 0 && c.main.Decision.Reason.Allows() {
		l.Undo(&c.main, now)
		c.readMain()
	}
	for i := range c.items {
		c.items[i].decided = c.items[i].decided && !c.items[i].takenSeparately
	}
	c.decideEach(l, buckets.Refund, now, func(it *item) bool { return it.takenSeparately })
}

// admit decides the main request.
func (c *call) admit(l *limiter.Limiter, now time.Time) error {
	r, open := &c.main, c.allowed()
	r.Op, r.Checks, r.Route, r.GiveUp, r.Outcome = buckets.Take, r.Checks[:0], c.route, c.giveUp, limiter.Outcome{}
	for i := range c.items {
		if it := &c.items[i]; it.isRequest() {
			check := it.Check
			// envoyproxy/ratelimit takes hits in order, so a second descriptor on the same count is decided later.
			repeats := slices.ContainsFunc(c.items[:i], func(o item) bool { return o.mode == takenHits && it.sharesCount(&o) })
			check.AdmitOnly = it.mode != takenHits || it.quota || repeats || !open
			if it.mode == spentHits {
				check.Cost = limiter.RouteCost
			}
			r.Checks = append(r.Checks, check)
		}
	}
	if len(r.Checks) == 0 {
		return nil
	}
	if l.Try([]*limiter.Request{r}, now); r.Err != nil {
		return r.Err
	}
	for range r.Answers() - len(r.Checks) {
		c.items = append(c.items, item{byRule: true})
	}
	c.readMain()
	return nil
}

// readMain gives the items their answers from the main request.
func (c *call) readMain() {
	answer := 0
	for i := range c.items {
		it := &c.items[i]
		if !it.isRequest() {
			continue
		}
		if d, ok := c.main.Answer(answer); ok {
			it.decision, it.decided = d, true
		}
		answer++
	}
}

// sharesCount reports whether two items count under one key, though perhaps against different limits.
func (it *item) sharesCount(o *item) bool {
	sameSpace := it.Under == o.Under || it.Under != nil && o.Under != nil && it.Under.Space == o.Under.Space
	return sameSpace && bytes.Equal(it.Key, o.Key) && bytes.Equal(it.Policy, o.Policy)
}

// decideEach applies op to each chosen item that is undecided, in order and independently.
func (c *call) decideEach(l *limiter.Limiter, op buckets.Op, now time.Time, chosen func(*item) bool) {
	var items []*item
	for i := range c.items {
		if it := &c.items[i]; !it.decided && chosen(it) {
			if len(items) == len(c.secondary) {
				c.secondary = append(c.secondary, &limiter.Request{Secondary: true})
			}
			r := c.secondary[len(items)]
			r.Op, r.DenyDebt, r.Checks, r.Route, r.GiveUp = op, op == buckets.Overdraw, append(r.Checks[:0], it.Check), c.route, c.giveUp
			items = append(items, it)
		}
	}
	l.Try(c.secondary[:len(items)], now)
	for i, it := range items {
		it.decision, it.decided = c.secondary[i].Decision, true
		it.takenSeparately = op == buckets.Take && it.decision.Reason == limiter.OK
	}
}

// allowed reports whether the decisions so far let the request pass.
func (c *call) allowed() bool {
	quotas, open := false, false
	for i := range c.items {
		switch it := &c.items[i]; {
		case it.quota && it.decision.Reason != limiter.Overload:
			quotas, open = true, open || it.decision.Reason.Allows()
		case !it.decision.Reason.Allows():
			return false
		}
	}
	return open || !quotas
}

// count updates the policies' counters: for every item of an allowed request, but only for
// the first denying item of a denied one. Returned hits are not counted.
func (c *call) count(allowed bool) {
	if !allowed {
		c.items[slices.IndexFunc(c.items, func(it item) bool { return !it.decision.Reason.Allows() })].decision.Count()
		return
	}
	for i := range c.items {
		if it := &c.items[i]; it.mode != returnedHits && it.decision.Scaled != nil {
			it.decision.Count()
		}
	}
}
