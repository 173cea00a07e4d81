package envoy

import (
	"bytes"
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/limiter"
)

// A way is how a descriptor's hits are treated.
type way uint8

const (
	taken    way = iota // charged only if the whole request is allowed, as a check is
	counted             // charged unless the request is shed; denied if the charge goes past the limit
	spent               // like counted, but always charged
	returned            // given back
)

// An item is a descriptor's check, with a decision of its own.
type item struct {
	limiter.Check
	way    way
	quota  bool // quotas deny a request only if all of them are over their limits
	byRule bool // it has no descriptor: the route's rule added it

	decision   limiter.Decision // its Scaled is nil if no limit was looked at
	decided    bool
	takenAside bool
}

// isRequest reports whether work follows the item. A gateway asks with 0 hits of its own, and spends more afterwards.
func (it *item) isRequest() bool { return it.way < spent || it.way == spent && it.Cost == 0 }

// decide puts the items to the limiter. The usual call has only taken hits, and is one request,
// the main one. Other hits are decided beside it, and the main request only admits their work.
func (c *call) decide(l *limiter.Limiter, now time.Time) (allowed bool, err error) {
	c.aside(l, buckets.Refund, now, func(it *item) bool { return it.way == returned })
	c.aside(l, buckets.Overdraw, now, func(it *item) bool { return it.way == spent })
	if err := c.admit(l, now); err != nil {
		return false, err
	}
	if c.main.Decision.Reason != limiter.Overload {
		c.aside(l, buckets.Overdraw, now, func(it *item) bool { return it.way == counted })
		for _, quota := range [...]bool{false, true} {
			if c.allowed() {
				c.aside(l, buckets.Take, now, func(it *item) bool { return it.quota == quota })
			}
		}
	}
	allowed = c.allowed()
	if !allowed && c.main.Decision.Reason != limiter.Overload {
		c.undo(l, now)
		c.aside(l, buckets.Peek, now, func(it *item) bool { return !it.byRule }) // the other statuses show what remains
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
		c.items[i].decided = c.items[i].decided && !c.items[i].takenAside
	}
	c.aside(l, buckets.Refund, now, func(it *item) bool { return it.takenAside })
}

// admit decides the main request.
func (c *call) admit(l *limiter.Limiter, now time.Time) error {
	r, open := &c.main, c.allowed()
	r.Op, r.Checks, r.Route, r.GiveUp, r.Outcome = buckets.Take, r.Checks[:0], c.route, c.giveUp, limiter.Outcome{}
	for i := range c.items {
		if it := &c.items[i]; it.isRequest() {
			check := it.Check
			// envoyproxy/ratelimit takes hits in order, so a count's second descriptor waits for its first.
			repeats := slices.ContainsFunc(c.items[:i], func(o item) bool { return o.way == taken && it.sharesCount(&o) })
			check.AdmitOnly = it.way != taken || it.quota || repeats || !open
			if it.way == spent {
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

// aside applies op to each chosen item that is undecided, in order and on its own.
func (c *call) aside(l *limiter.Limiter, op buckets.Op, now time.Time, chosen func(*item) bool) {
	var items []*item
	for i := range c.items {
		if it := &c.items[i]; !it.decided && chosen(it) {
			if len(items) == len(c.asides) {
				c.asides = append(c.asides, &limiter.Request{Aside: true})
			}
			r := c.asides[len(items)]
			r.Op, r.DenyDebt, r.Checks, r.Route, r.GiveUp = op, op == buckets.Overdraw, append(r.Checks[:0], it.Check), c.route, c.giveUp
			items = append(items, it)
		}
	}
	l.Try(c.asides[:len(items)], now)
	for i, it := range items {
		it.decision, it.decided = c.asides[i].Decision, true
		it.takenAside = op == buckets.Take && it.decision.Reason == limiter.OK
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
		if it := &c.items[i]; it.way != returned && it.decision.Scaled != nil {
			it.decision.Count()
		}
	}
}
