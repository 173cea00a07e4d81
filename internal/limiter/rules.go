package limiter

import (
	"fmt"
	"slices"

	"github.com/adaptived/adaptived/internal/routerule"
)

// maxRulePolicies bounds the policies that rules can add to one request. In practice only a path that
// cannot be interpreted matches more, because every rule applies to it. Such a request is blocked.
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

// addRulePolicies checks the request under its rules' policies too. The key and the cost come from the
// last check that names a policy, because by convention the last check is the most specific.
func (r *Request) addRulePolicies(rs *ruleSet, cost int64) error {
	if len(r.rules) == 0 || r.Secondary {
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
		case err != nil: // the path is unknown and the key does not suit the policy, so the request is probably for another route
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
