package limiter

import (
	"net/netip"
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/routerule"
)

// RouteCost is the Cost of a check that gives none. Such a check costs what its route's rule says, or
// otherwise 1.
const RouteCost = -1

// A Check is a cost to one key under one policy. Its bytes are not kept.
type Check struct {
	Key    []byte
	Policy []byte
	Under  *Policy // if set, used in place of the named policy, and no list applies
	Cost   int64
	Limits []config.SuppliedLimit // in place of the policy's rates, without control characters
	Origin Origin
	// Peer is the address of a client whose key is FromHeader, if it is known.
	Peer netip.Addr
	// Preflight marks a browser's CORS preflight. Preflights are counted separately under the
	// same limits, so they neither spend the key's quota nor go unlimited.
	Preflight bool
	// AdmitOnly makes the check draw on its target's budget, and on none of its key's limits.
	AdmitOnly bool
}

// An Origin says where a key comes from, which decides the list entries that it can match.
type Origin uint8

// The origins.
const (
	// FromService is a key that a service chose.
	FromService Origin = iota
	// FromHeader is a key that a client wrote. It is never treated as an address.
	FromHeader
	// Keyless is the address of a client that sent no key. Under a policy with a key_header, it is
	// counted separately from a key with the same text.
	Keyless
)

// A Route says what a request asks of the service. Any part may be empty, and its bytes are not kept.
type Route struct {
	Method []byte
	Path   []byte // as the client sent it; a query is ignored
	Name   []byte // a framework's template, by which the request is timed in place of Path
}

// A Request is a set of checks that pass or fail together. Reusing a Request saves allocations.
type Request struct {
	Op     buckets.Op
	Checks []Check // at least one
	Route  Route
	// GiveUp, unless zero, is when to stop waiting for Redis and answer from memory.
	GiveUp time.Time
	// Secondary marks checks that accompany a main Request. Only the main Request draws on the
	// targets' budgets, and only it is checked under the route's policy.
	Secondary bool
	// DenyDebt makes an Overdraw answer with a denial if it leaves a debt. The cost is recorded all the same.
	DenyDebt bool
	// Releases says that the caller will report how the request ends. Otherwise the request gets no
	// lease: no cap on requests in flight applies to it, and under count_statuses it always counts.
	Releases bool

	Outcome

	rules     []*routerule.Rule
	routeName []byte
	pathKnown bool
	lease     buckets.LeaseID
	subjects  []subject
	subjectOf []int // for each check, and then for each policy that a rule adds
	enforced  group
	shadows   []group
	claims    []claim
	routes    []gateRoute
	trips     []*fallback.Request

	inspecting bool      // no work follows, so the gates count nothing
	listings   [][2]Rule // while inspecting, for each subject
}

// An Outcome is the result of deciding a Request.
type Outcome struct {
	// Err means that the request is invalid, and nothing was charged.
	Err      error
	Decision Decision
	// Tag is set for an allowed Take that has a Route and a target.
	Tag controller.Tag
	// Free is set for an allowed Take that cost nothing. Its latency says nothing about the load.
	Free bool
	// Lease is set for an allowed Take whose policies need to know how it ends. It expires after
	// LeaseFor.
	Lease    string
	LeaseFor time.Duration
	// Unleased is set in place of Lease if Releases is false.
	Unleased bool
}

// deniable reports whether the answer can be a denial.
func (r *Request) deniable() bool { return r.Op.Deniable() || r.DenyDebt }

// Target returns the target that should get the report on an allowed request, or "". If the checks
// have several targets, it returns the first.
func (r *Request) Target() string {
	for i := range r.subjects {
		if target := r.subjects[i].Policy.Target; target != "" {
			return target
		}
	}
	return ""
}

// Answers returns how many answers the request has: one for each check, and then one for
// each policy that its route added.
func (r *Request) Answers() int { return len(r.subjectOf) }

// Answer returns the decision on one check alone. There is none if the request was denied
// before that check was looked at.
func (r *Request) Answer(i int) (d Decision, ok bool) {
	s := &r.subjects[r.subjectOf[i]]
	d = s.answer
	d.addJitter()
	return d, s.answered
}

// resolve works out the subjects, and sorts them into groups.
func (r *Request) resolve(rs *ruleSet) error {
	r.Outcome, r.subjects, r.subjectOf, r.claims, r.routes = Outcome{}, r.subjects[:0], r.subjectOf[:0], r.claims[:0], r.routes[:0]
	r.lease = 0
	cost, skip := r.matchRules(rs.routes)
	for _, c := range r.Checks {
		if c.Cost == RouteCost {
			c.Cost = cost
		}
		s, listings, err := rs.resolve(&c, skip)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(r.subjects, func(o subject) bool { return s.same(o) && o.Policy.supplied != s.Policy.supplied }) {
			return errSuppliedLimitsDiffer
		}
		r.add(s, &listings)
	}
	if err := r.addRulePolicies(rs, cost); err != nil {
		return err
	}

	r.enforced.reset()
	r.shadows = r.shadows[:0]
	for i := range r.subjects {
		switch s := &r.subjects[i]; {
		case s.listed == Exempt:
		case !s.Policy.Shadow || !r.deniable():
			r.enforced.subjects = append(r.enforced.subjects, s)
		case !s.admitOnly:
			r.shadows = slices.Grow(r.shadows, 1)[:len(r.shadows)+1] // reuses the group of an earlier request, if there is one
			g := &r.shadows[len(r.shadows)-1]
			g.reset()
			g.subjects = append(g.subjects, s)
		}
	}
	return nil
}

// add adds a check's subject. Checks of one key under one policy add up.
func (r *Request) add(s subject, listings *[2]Rule) {
	if r.inspecting {
		r.listings = append(r.listings, *listings)
	}
	r.unscaleIfSpared(&s)
	if s.Policy.leases != nil && r.Releases && r.Op == buckets.Take && r.lease == 0 {
		r.lease = newLeaseID()
	}
	if s.admitOnly { // a cost above the capacity will be denied, so cap it before it drains the budget
		s.cost = max(1, min(s.cost, s.Limits[s.smallest()].Capacity))
	}
	i := slices.IndexFunc(r.subjects, s.same)
	switch {
	case i < 0:
		i, r.subjects = len(r.subjects), append(r.subjects, s)
	case !s.admitOnly:
		r.subjects[i].cost += s.cost
	}
	r.subjectOf = append(r.subjectOf, i)
}

// costsNothing reports whether the request is skipped, or has no cost.
func (r *Request) costsNothing() bool {
	for i := range r.subjects {
		if r.subjects[i].cost > 0 {
			return len(r.rules) > 0 && r.rules[0].Skip
		}
	}
	return true
}
