// Package limiter turns checks into decisions. The HTTP and Envoy APIs share its pipeline:
//
//  1. Resolve: apply the route's rules, and find each check's policy and key.
//  2. Screen: try the denials that need no Redis, cheapest first: a blocked key or a cost
//     that can never fit, then a remembered denial, and then the target's gate.
//  3. Ask the store about the enforced policies.
//  4. If they allow the request, ask it about the shadow policies.
//  5. Pick the limit to describe, and count the outcome.
package limiter

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/routerule"
)

// A Limiter decides requests.
type Limiter struct {
	store *fallback.Store
	rules atomic.Pointer[ruleSet]
}

// New returns a limiter without policies.
func New(store *fallback.Store) *Limiter {
	l := &Limiter{store: store}
	l.rules.Store(&ruleSet{routes: new(routerule.Table)})
	return l
}

// Configure replaces the policies and the route rules. The gates are keyed by target name.
func (l *Limiter) Configure(policies []config.Policy, routes *routerule.Table, gates map[string]*controller.Gate) {
	next, earlier := &ruleSet{byName: map[string]*Policy{}, routes: routes}, map[string]*counts{}
	next.suppliedPolicies, _ = lru.New[suppliedKey, *Policy](maxSuppliedPolicies) // only a size below 1 fails
	for _, p := range l.Policies() {
		earlier[p.Name] = p.counts
	}
	for _, c := range policies {
		p := newPolicy(c, gates[c.Target], cmp.Or(earlier[c.Name], new(counts)))
		next.list = append(next.list, p)
		if c.Space == "" {
			next.byName[c.Name] = p
		}
		next.needsPeer = next.needsPeer || c.Deny.HasNets() ||
			c.ByAddress && slices.ContainsFunc(routes.Rules, func(r *routerule.Rule) bool { return r.Policy == c.Name })
	}
	l.rules.Store(next)
}

// Policies returns the policies in the config's order.
func (l *Limiter) Policies() []*Policy { return l.rules.Load().list }

// NeedsPeer reports whether a check that has a key needs its Peer too.
func (l *Limiter) NeedsPeer() bool { return l.rules.Load().needsPeer }

// Policy returns the named policy, or an [UnknownPolicyError].
func (l *Limiter) Policy(name []byte) (*Policy, error) { return l.rules.Load().find(name) }

// Decide answers a request that arrived at now. It returns the Decision and the Err of its Outcome.
func (l *Limiter) Decide(r *Request, now time.Time) (Decision, error) {
	l.DecideAll([]*Request{r}, now)
	return r.Decision, r.Err
}

// DecideAll decides the requests in order and independently, and sets each one's Outcome. They share
// their round trips to Redis.
func (l *Limiter) DecideAll(requests []*Request, now time.Time) {
	l.Try(requests, now)
	for _, r := range requests {
		r.count()
	}
}

// Try is like DecideAll, but does not count the decisions. It is for a caller that may still
// [Limiter.Undo] a request, and that counts the decisions itself.
func (l *Limiter) Try(requests []*Request, now time.Time) {
	if len(requests) == 0 {
		return
	}
	rules, trips, source := l.rules.Load(), requests[0].trips[:0], l.store.Source()
	for _, r := range requests {
		if r.Err = r.resolve(rules); r.Err == nil {
			l.screen(r, source, now)
			trips = r.enforced.appendTrip(trips)
		}
	}
	l.store.DoAll(trips)

	trips = trips[:0]
	for _, r := range requests {
		if r.Err == nil && r.passes() {
			trips = r.askShadows(trips, source, now)
		}
	}
	l.store.DoAll(trips)

	for _, r := range requests {
		if r.Err == nil {
			r.conclude(source)
		}
	}
	requests[0].trips = trips
}

func (g *group) appendTrip(trips []*fallback.Request) []*fallback.Request {
	if g.asked {
		return append(trips, &g.store)
	}
	return trips
}

// screen denies what it can from memory, so that neither a flood nor an overload reaches
// Redis. Otherwise it prepares the request to the store.
func (l *Limiter) screen(r *Request, source fallback.Source, now time.Time) {
	g := &r.enforced
	r.claim()
	if r.deniable() && g.refuse(r, source, now) {
		if g.decision.Reason == Overload {
			r.dropClaims((*controller.Gate).Shed)
		}
		r.claims = r.claims[:0]
		return
	}
	g.ask(r, r.Op, now)
	if r.Op == buckets.Take && l.store.Denies(&g.store) {
		g.read(r)
		r.dropClaims((*controller.Gate).Limited)
	} else if by := r.admit(now); by != nil {
		g.shed(by, source)
	}
}

// passes reads the store's answer on the enforced policies, and reports whether they allow the
// request.
func (r *Request) passes() bool {
	r.enforced.read(r)
	if !r.enforced.decision.Reason.Allows() {
		r.giveBack()
		return false
	}
	return true
}

// askShadows prepares the shadow policies' requests to the store.
func (r *Request) askShadows(trips []*fallback.Request, source fallback.Source, now time.Time) []*fallback.Request {
	for i := range r.shadows {
		g := &r.shadows[i]
		if !g.refuse(r, source, now) {
			g.ask(r, r.Op, now)
		}
		trips = g.appendTrip(trips)
	}
	return trips
}

// conclude fills in the Outcome.
func (r *Request) conclude(source fallback.Source) {
	for i := range r.subjects {
		if s := &r.subjects[i]; s.listed == Exempt {
			k := s.smallest()
			s.decide(Decision{Reason: Exempt, Source: source, Scaled: s.Scaled, Index: k, Remaining: s.Limits[k].Capacity})
		}
	}
	d := r.enforced.decision
	if !d.Reason.Allows() {
		d.addJitter()
		r.Decision = d
		return
	}
	for i := range r.shadows {
		g := &r.shadows[i]
		if g.read(r); d.Scaled == nil || g.decision.Reason == Shadow {
			g.decision.Delay = d.Delay
			d = g.decision
		}
	}
	if d.Scaled == nil {
		d = r.subjects[0].answer
	}
	r.Decision = d
	if r.Op == buckets.Take {
		r.Tag, r.Free = r.tag(), r.costsNothing()
		r.grantLease()
	}
}

// count counts an allowed check under each of its policies, and a denied check under the policy that
// denied it.
func (r *Request) count() {
	switch {
	case r.Err != nil || r.Op != buckets.Take:
	case !r.Decision.Reason.Allows():
		r.Decision.Count()
	default:
		for i := range r.subjects {
			r.subjects[i].answer.Count()
		}
	}
}

// Undo refunds everything that an allowed Take has spent, and updates its answers.
func (l *Limiter) Undo(r *Request, now time.Time) {
	r.giveBack()
	refund := func(g *group) {
		if g.decision.Reason == OK {
			g.ask(r, buckets.Refund, now)
			l.store.DoAll(g.appendTrip(nil))
			g.read(r)
		}
	}
	refund(&r.enforced)
	for i := range r.shadows {
		refund(&r.shadows[i])
	}
}
