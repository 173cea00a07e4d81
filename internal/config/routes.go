package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/routerule"
)

const maxRoutes = 10_000

func readRoutes(t *table, policies []Policy) (routes routerule.Table) {
	t.anyKey = true
	if len(t.keys) > maxRoutes {
		t.faultf("", "has %d rules, and at most %d are allowed", len(t.keys), maxRoutes)
		return routes
	}
	for _, key := range t.keys {
		rule := t.child(t.pathTo(strconv.Quote(key)), t.fields[key])
		if rule.kind != unstable.Table {
			rule.faultf("", `a rule is a table under a quoted pattern, such as "GET /health" = { skip = true }`)
			continue
		}
		pattern, err := routerule.ParsePattern(key)
		r := readRoute(rule, pattern, policies)
		if err == nil {
			err = routes.Add(r)
		}
		if err != nil {
			rule.faultf("", "%v", err)
		}
		rule.warnAt(rule.line, "", pattern.Warning())
	}
	return routes
}

func readRoute(t *table, pattern routerule.Pattern, policies []Policy) routerule.Rule {
	r := routerule.Rule{
		Pattern: pattern,
		Skip:    read(t, "skip", false, oneOf(true, false)),
		Policy:  read(t, "policy", "", verbatim),
		Cost:    read(t, "cost", routerule.NoCost, wholeIn(0, buckets.MaxCapacity)),
	}
	named := slices.IndexFunc(policies, func(p Policy) bool { return p.Name == r.Policy })
	switch {
	case len(t.keys) == 0:
		t.faultf("", "needs skip, policy or cost")
	case r.Skip && (t.has("policy") || t.has("cost")):
		t.faultf("skip", "a request that is skipped has no policy and no cost: remove one or the other")
	case !t.has("policy"):
	case named < 0:
		var names []string
		for _, p := range policies {
			names = append(names, p.Name)
		}
		t.faultf("policy", "there is no [policies.%s]; %s", r.Policy, Suggest(r.Policy, names))
	case r.Cost == 0:
		t.faultf("cost", "at a cost of 0 the policy would count nothing: remove one or the other")
	case slices.ContainsFunc(policies[named].Limits, func(l Limit) bool { return r.Cost > l.Capacity && !l.CountsLeases() }):
		t.faultf("cost", "is more than a limit of policy %q can hold, so no request could pass", r.Policy)
	}
	return r
}

// DescribeRoute says what a rule does.
func DescribeRoute(r *routerule.Rule) string {
	var does []string
	if r.Skip {
		does = append(does, "skipped")
	}
	if r.Policy != "" {
		does = append(does, "checked under policy "+r.Policy+" as well")
	}
	if r.Cost != routerule.NoCost {
		does = append(does, fmt.Sprint("costs ", r.Cost))
	}
	if does == nil {
		return "checked as usual"
	}
	return strings.Join(does, ", and ")
}
