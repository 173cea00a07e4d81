// Package inspection defines the answer of /admin/inspect, and prints it as readable text.
package inspection

import (
	"fmt"
	"io"
	"strconv"
	"text/tabwriter"
	"time"
)

// A Report describes a key's limits and balances.
type Report struct {
	Standing
	Source        string     `json:"source"`
	Routes        []Route    `json:"routes,omitempty"`
	RoutePolicies []Standing `json:"route_policies,omitempty"` // the policies that Routes add

	// These fields hold the answer that a check would get if it gave no cost.
	Cost         int64  `json:"cost"`
	Allowed      bool   `json:"allowed"`
	Reason       string `json:"reason"`
	RetryAfterMS int64  `json:"retry_after_ms"`
}

// A Standing holds a key's matching rules and its balances under one policy.
type Standing struct {
	Policy string  `json:"policy"` // the policy that applies
	Rules  []Rule  `json:"rules"`
	Limits []Limit `json:"limits"`
}

// A Route is a rule of [routes] that matches the request.
type Route struct {
	Pattern string `json:"pattern"`
	Does    string `json:"does"`
}

// A Rule is an entry that matches the key, in a policy's deny, exempt or overrides.
type Rule struct {
	Policy string `json:"policy"`
	List   string `json:"list"`
	Entry  string `json:"entry"`
}

// A Limit is the key's balance under one limit.
type Limit struct {
	Name               string  `json:"name"`
	Algorithm          string  `json:"algorithm"`
	Count              float64 `json:"configured_count"`
	Per                string  `json:"per"`
	Capacity           int64   `json:"capacity"`
	ConfiguredCapacity int64   `json:"configured_capacity"`
	Remaining          int64   `json:"remaining"`
	Debt               int64   `json:"debt"`
	LockedMS           int64   `json:"locked_ms"`
	ResetMS            int64   `json:"reset_ms"`
	Leases             *int64  `json:"leases,omitempty"` // the leases held, for a cap on requests in flight
}

// Print writes the report as text. Reset times are counted from now.
func (r *Report) Print(out io.Writer, now time.Time) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, route := range r.Routes {
		fmt.Fprintf(w, "The request matches the route %q: %s.\n", route.Pattern, route.Does)
	}
	fmt.Fprintf(w, "Policy %s applies.\n", r.Policy)
	r.printRules(w)
	if r.Cost == 0 && r.Routes == nil { // an older daemon gives no cost
		r.Cost = 1
	}
	fmt.Fprintf(w, "A check of cost %d would be %s.\n", r.Cost, r.verdict())
	r.printLimits(w, now)
	for _, s := range r.RoutePolicies {
		fmt.Fprintf(w, "\nPolicy %s applies as well.\n", s.Policy)
		s.printRules(w)
		s.printLimits(w, now)
	}
	if r.Source == "fallback" {
		fmt.Fprintln(w, "\nRedis is failing, so these balances cover only this daemon's share of each limit.")
	}
	return w.Flush()
}

func (s *Standing) printRules(w io.Writer) {
	for _, rule := range s.Rules {
		fmt.Fprintf(w, "The key matches %q in %s's %s.\n", rule.Entry, rule.Policy, rule.List)
	}
	if len(s.Rules) == 0 {
		fmt.Fprintln(w, "The key matches nothing in its deny, exempt or overrides.")
	}
}

func (s *Standing) printLimits(w io.Writer, now time.Time) {
	fmt.Fprint(w, "\nlimit\trate\tremaining\tdebt\tlocked out for\tfull again\n")
	for _, l := range s.Limits {
		capacity, full := strconv.FormatInt(l.Capacity, 10), "-"
		if l.Capacity != l.ConfiguredCapacity {
			capacity += fmt.Sprintf(" (scaled from %d)", l.ConfiguredCapacity)
		}
		rate := fmt.Sprintf("%s per %s, %s", strconv.FormatFloat(l.Count, 'f', -1, 64), l.Per, l.Algorithm)
		if l.Leases != nil {
			rate = fmt.Sprintf("%d at once, with %d in flight", l.ConfiguredCapacity, *l.Leases)
		}
		if l.ResetMS > 0 {
			full = fmt.Sprintf("in %s, at %s", formatMillis(l.ResetMS), now.Add(time.Duration(l.ResetMS)*time.Millisecond).Round(time.Second).UTC().Format(time.RFC3339))
		}
		fmt.Fprintf(w, "%s\t%s\t%d of %s\t%d\t%s\t%s\n", l.Name, rate, l.Remaining, capacity, l.Debt, formatMillis(l.LockedMS), full)
	}
}

func (r *Report) verdict() string {
	switch {
	case r.Allowed:
		return "allowed (" + r.Reason + ")"
	case r.RetryAfterMS == 0:
		return "denied (" + r.Reason + ")"
	}
	return "denied (" + r.Reason + "), and told to wait " + formatMillis(r.RetryAfterMS)
}

func formatMillis(ms int64) string {
	d := time.Duration(ms) * time.Millisecond
	switch {
	case d == 0:
		return "-"
	case d > time.Minute:
		d = d.Round(time.Second)
	}
	return d.String()
}
