// Package limiter turns checks into decisions: it applies policies, asks the
// targets' gates and the store, and picks the limit to describe.
package limiter

import (
	"cmp"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/config"
)

// A Check is a cost to one key under one policy. Its bytes are not kept.
type Check struct {
	Key    []byte
	Policy []byte
	Cost   int64
	Origin Origin
	// Peer is the address of a client whose key is FromHeader, if it is known.
	Peer netip.Addr
	// Preflight marks a browser's CORS preflight. Preflights are counted separately under the
	// same limits, so they neither spend the key's quota nor go unlimited.
	Preflight bool
}

// An Origin says where a key comes from, which decides the list entries that it can match.
type Origin uint8

// The origins.
const (
	// FromService is a key that a service chose.
	FromService Origin = iota
	// FromHeader is what a client wrote. It is never taken for an address.
	FromHeader
	// Keyless is a client's address. Under a policy with a key_header it counts apart from keys.
	Keyless
)

// A Route says what a request asks of the service. Any part may be empty, and its bytes are not kept.
type Route struct {
	Method []byte
	Path   []byte // as the client sent it; a query is ignored
	Name   []byte // a framework's template, which takes the place of Path
}

// A Request is checks that pass or fail together. Using one again saves allocations.
type Request struct {
	Op     buckets.Op
	Checks []Check // at least one
	Route  Route
	// Tag is set by Decide, for an allowed Take that has a Route and a target. Otherwise it is zero.
	Tag controller.Tag

	subjects []subject
	enforced []subject
	claims   []claim
	routes   []routed
	store    fallback.Request
	giveUp   time.Time

	inspecting bool // no work follows, so the gates count nothing
}

// A Limiter decides requests.
type Limiter struct {
	store *fallback.Store
	rules atomic.Pointer[ruleSet]
}

// New returns a limiter without policies.
func New(store *fallback.Store) *Limiter {
	l := &Limiter{store: store}
	l.rules.Store(&ruleSet{})
	return l
}

// Configure replaces the policies. The gates are keyed by target name.
func (l *Limiter) Configure(policies []config.Policy, gates map[string]*controller.Gate) {
	next, earlier := &ruleSet{byName: map[string]*Policy{}}, map[string]*counts{}
	for _, p := range l.Policies() {
		earlier[p.Name] = p.counts
	}
	for _, c := range policies {
		p := newPolicy(c, gates[c.Target], cmp.Or(earlier[c.Name], new(counts)))
		next.list = append(next.list, p)
		if c.Space == "" {
			next.byName[c.Name] = p
		}
		next.deniesNetworks = next.deniesNetworks || c.Deny.HasNets()
	}
	l.rules.Store(next)
}

// Policies returns the policies in the config's order.
func (l *Limiter) Policies() []*Policy { return l.rules.Load().list }

// DeniesNetworks reports whether a check that has a key needs its Peer too.
func (l *Limiter) DeniesNetworks() bool { return l.rules.Load().deniesNetworks }

// Policy returns the named policy, or an [UnknownPolicyError].
func (l *Limiter) Policy(name []byte) (*Policy, error) { return l.rules.Load().find(name) }

// Decide answers a request that arrived at now. An error means that the request
// is faulty, and nothing was charged.
func (l *Limiter) Decide(r *Request, now time.Time) (Decision, error) {
	return l.decide(r, l.rules.Load(), now)
}

func (l *Limiter) decide(r *Request, rules *ruleSet, now time.Time) (Decision, error) {
	if err := r.resolve(rules); err != nil {
		return Decision{}, err
	}
	var d Decision
	switch {
	case len(r.enforced) == 0:
	case !r.Op.Deniable():
		d = l.ask(r, r.enforced, now)
	default:
		d = l.enforce(r, now)
	}
	if !d.Reason.Allows() {
		if r.Op == buckets.Take {
			d.Policy.counts[d.Reason][d.Source].Add(1)
		}
		d.addJitter()
		return d, nil
	}

	r.Tag = r.tag()
	for i := range r.subjects {
		s, source := &r.subjects[i], d.Source
		switch {
		case s.listed == Exempt:
			s.reason, source = Exempt, l.store.Source()
		case s.Policy.Shadow && r.Op.Deniable():
			shadow := l.rehearse(r, i, now)
			s.reason, source = shadow.Reason, shadow.Source
			if d.Scaled == nil || shadow.Reason == Shadow {
				shadow.Delay = d.Delay
				d = shadow
			}
		}
		if r.Op == buckets.Take {
			s.Policy.counts[s.reason][source].Add(1)
		}
	}
	if s := r.subjects[0]; d.Scaled == nil {
		i := s.smallest()
		d = Decision{Reason: Exempt, Source: l.store.Source(), Scaled: s.Scaled, Index: i, Remaining: s.Limits[i].Capacity}
	}
	return d, nil
}

// resolve finds the subjects. Checks of one key under one policy add up.
func (r *Request) resolve(rules *ruleSet) error {
	r.subjects, r.enforced, r.claims, r.routes, r.Tag = r.subjects[:0], r.enforced[:0], r.claims[:0], r.routes[:0], controller.Tag{}
	for i := range r.Checks {
		s, _, err := rules.resolve(&r.Checks[i])
		if err != nil {
			return err
		}
		r.spare(&s, r.Op == buckets.Refund)
		if same := slices.IndexFunc(r.subjects, func(o subject) bool { return o.key == s.key && o.listed == s.listed }); same >= 0 {
			r.subjects[same].cost += s.cost
		} else {
			r.subjects = append(r.subjects, s)
		}
	}
	for _, s := range r.subjects {
		if s.listed != Exempt && (!s.Policy.Shadow || !r.Op.Deniable()) {
			r.enforced = append(r.enforced, s)
		}
	}
	return nil
}

// enforce tries the cheapest denials first, so that neither a flood nor an
// overload reaches Redis.
func (l *Limiter) enforce(r *Request, now time.Time) Decision {
	r.claim()
	if d, found := l.refuse(r, r.enforced, now); found {
		if d.Reason == Overload && !r.inspecting {
			r.turnAway(true)
		}
		return d
	}
	r.prepare(r.enforced, now)
	if r.Op == buckets.Take && l.store.Denies(&r.store) {
		r.turnAway(false)
		return describe(&r.store, 0, r.enforced)
	}
	if by := r.admit(now); by != nil {
		d := overload(by, by.smallest())
		d.Source = l.store.Source()
		return d
	}
	l.store.Do(&r.store)
	if !r.store.Allowed {
		r.giveBack(r.claims)
	}
	return describe(&r.store, 0, r.enforced)
}

// refuse returns a denial if some subject could not pass whatever its balance. For a cost
// that is too large it looks up what remains, so that the caller can ask for less.
func (l *Limiter) refuse(r *Request, subjects []subject, now time.Time) (d Decision, found bool) {
	d, s := hopeless(subjects)
	d.Source = l.store.Source()
	if d.Reason == CostExceedsLimit {
		r.begin(buckets.Peek, now)
		r.store.Add(s.key, s.Limits[d.Index:d.Index+1], 0, s.Policy.OnOutage)
		l.store.Do(&r.store)
		d = describeLimit(&r.store, 0, s, d.Index)
		d.Reason, d.RetryAfter = CostExceedsLimit, 0
	}
	return d, s != nil
}

// rehearse decides a shadow policy's check on its own, so that it can deny
// neither the request nor, through a budget, anyone else's.
func (l *Limiter) rehearse(r *Request, i int, now time.Time) Decision {
	d, found := l.refuse(r, r.subjects[i:i+1], now)
	if !found {
		d = l.ask(r, r.subjects[i:i+1], now)
	}
	if !d.Reason.Allows() {
		d.Reason = Shadow
	}
	d.RetryAfter = 0
	return d
}

func (l *Limiter) ask(r *Request, subjects []subject, now time.Time) Decision {
	r.prepare(subjects, now)
	l.store.Do(&r.store)
	return describe(&r.store, 0, subjects)
}

func (r *Request) begin(op buckets.Op, now time.Time) {
	r.store.Begin(op, now)
	r.store.GiveUp = r.giveUp
}

func (r *Request) prepare(subjects []subject, now time.Time) {
	r.begin(r.Op, now)
	for _, s := range subjects {
		r.store.Add(s.key, s.Limits, s.cost, s.Policy.OnOutage)
	}
}
