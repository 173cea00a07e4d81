package limiter

import (
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/fallback"
)

// An Inspection is all that bears on one key.
type Inspection struct {
	Rules    []Rule   // that led to the policy of Next, or that exempt or block the key
	Next     Decision // what a check would be told now
	Source   fallback.Source
	Balances []buckets.Result // as in Next.Limits
}

// Inspect describes a check's key, and charges nothing.
func (l *Limiter) Inspect(c Check, now time.Time) (Inspection, error) {
	rules := l.rules.Load()
	s, applied, err := rules.resolve(&c)
	if err != nil {
		return Inspection{}, err
	}
	r := &Request{Op: buckets.Peek, Checks: []Check{c}, inspecting: true}
	next, err := l.decide(r, rules, now)
	r.store.Begin(buckets.Peek, now)
	r.store.Add(s.key, next.Limits, 0, fallback.Local) // mode Local gives a balance even in an outage
	l.store.Do(&r.store)
	i := Inspection{Rules: slices.DeleteFunc(applied[:], func(r Rule) bool { return r.List == "" }), Next: next, Source: r.store.Source}
	for _, charge := range r.store.Charges {
		i.Balances = append(i.Balances, charge.Result)
	}
	return i, err
}
