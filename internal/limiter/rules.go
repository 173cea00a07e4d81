package limiter

import (
	"fmt"
	"slices"

	"github.com/adaptived/adaptived/internal/routerule"
)

// maxRulePolicies bounds the policies that rules can add to one request. Only a path that
// could mean anything meets so many, and it is then blocked.
const maxRulePolicies = 16

// matchRules finds the request's route rules, and returns the cost of a check that gives none.
func (r *Request) matchRules(table *routerule.Table) (cost int64, skip bool) {
	r.rules, r.pathKnown = table.Match(r.rules[:0], r.Route.Method, r.Route.Path)
	r.routeName, cost = r.Route.Name, routerule.NoCost
	if len(r.routeName) == 0 && len(r.rules) > 0 && r.pathKnown {
		r.routeName = r.rules[0].Name
	}
	for _, rule := range r.rules {
		cost, skip = max(cost, rule.Cost), rule.Skip
	}
	if cost == routerule.NoCost {
		cost = 1
	}
	return cost, skip
}

// addRulePolicies checks the request under its rules' policies too. The key and the cost are
// those of the last check that names a policy, as that is the most specific by custom.
func (r *Request) addRulePolicies(rs *ruleSet, cost int64) error {
	if len(r.rules) == 0 || r.Aside {
		return nil
	}
	from := len(r.Checks) - 1
	for i := range r.Checks {
		if r.Checks[i].Under == nil && !r.Checks[i].AdmitOnly {
			from = i
		}
	}
	c := &r.Checks[from]
	if c.Cost != RouteCost {
		cost = c.Cost
	}
	for _, rule := range r.rules {
		if rule.Policy == "" {
			continue
		}
		s, listings, err := rs.resolve(&Check{Key: c.Key, Policy: []byte(rule.Policy), Cost: cost, Origin: c.Origin, Peer: c.Peer, Preflight: c.Preflight}, false)
		switch {
		case err != nil && r.pathKnown:
			return fmt.Errorf("the rule for %q adds a policy, but %w", rule.Text, err)
		case err != nil: // the request's key is not of the policy's kind, so it can hardly be for that route
		case slices.ContainsFunc(r.subjects, func(o subject) bool { return o.key == s.key }):
		case len(r.subjectOf)-len(r.Checks) == maxRulePolicies:
			r.subjects[r.subjectOf[from]].listed = Blocked
			return nil
		default:
			r.add(s, &listings)
		}
	}
	return nil
}
