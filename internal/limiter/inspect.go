package limiter

import (
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/routerule"
)

// An Inspection holds the rules and balances that apply to one key.
type Inspection struct {
	Routes   []*routerule.Rule // that match the request
	Cost     int64
	Next     Decision // the answer that a check would get now
	Source   fallback.Source
	Policies []Standing // the check's, and then those that its route adds
}

// A Standing is a key's balances under one policy.
type Standing struct {
	*Scaled
	Rules    []Rule           // that led to the policy, or that exempt or block the key
	Balances []buckets.Result // as in Limits
}

// Inspect describes a check's key, and charges nothing.
func (l *Limiter) Inspect(c Check, route Route, now time.Time) (Inspection, error) {
	r := &Request{Op: buckets.Peek, Checks: []Check{c}, Route: route, inspecting: true}
	if l.Try([]*Request{r}, now); r.Err != nil {
		return Inspection{}, r.Err
	}
	i := Inspection{Routes: r.rules, Cost: r.subjects[0].cost, Next: r.Decision}
	for k, s := range r.subjects {
		var balances fallback.Request
		balances.Begin(buckets.Peek, now)
		balances.Add(s.key, s.Limits, 0, fallback.Local) // mode Local gives a balance even in an outage
		l.store.Do(&balances)
		standing := Standing{Scaled: s.Scaled, Rules: slices.DeleteFunc(r.listings[k][:], func(r Rule) bool { return r.List == "" })}
		for _, charge := range balances.Charges {
			standing.Balances = append(standing.Balances, charge.Result)
		}
		i.Policies, i.Source = append(i.Policies, standing), max(i.Source, balances.Source)
	}
	return i, nil
}
