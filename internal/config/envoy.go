package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/envoyrules"
)

// Envoy is the [envoy] section, and the rules that it names.
type Envoy struct {
	Listen           string // "" without the section
	MaxConnectionAge time.Duration
	Clients          Clients
	Rules            *envoyrules.Set
	Domains          map[string]*Domain
	// Policies has one policy for each rule that has a limit, and one for each domain, which
	// serves descriptors with a limit override. PolicyOf maps a rule's index to its
	// policy's index.
	Policies []Policy
	PolicyOf []int
}

// A Domain is what applies to all of a domain's rules.
type Domain struct {
	CountDenied    bool
	OverridePolicy int // the index of the policy for descriptors with a limit override

	base               Policy
	algorithm          buckets.Algorithm
	minScale, maxScale float64
}

func readEnvoy(root *table, targets []Target, policies []Policy, hasTLS bool) Envoy {
	e := Envoy{Rules: new(envoyrules.Set), Domains: map[string]*Domain{}}
	if !root.has("envoy") {
		return e
	}
	t := root.table("envoy")
	e.Listen = read(t, "listen", "127.0.0.1:8081", parseListen)
	e.MaxConnectionAge = read(t, "max_connection_age", 24*time.Hour, DurationIn(time.Second, buckets.MaxPeriod))
	e.Clients = readClients(t, hasTLS)
	e.Rules = readRules(t)
	names := slices.Sorted(maps.Keys(e.Rules.Domains))
	for name, settings := range t.table("domains").named() {
		e.Domains[name] = readDomain(name, settings, targets)
		if e.Rules.Domains[name] == nil {
			settings.warnAt(settings.line, "", "no file of envoy.rules has this domain, so it applies only to descriptors with a limit override; "+Suggest(name, names))
		}
	}
	for _, name := range names {
		if e.Domains[name] == nil {
			e.Domains[name] = readDomain(name, t.child("", newTable(t.line)), targets)
		}
	}
	e.makePolicies(t.faults, policies)
	return e
}

func readRules(t *table) *envoyrules.Set {
	options := envoyrules.Options{MergeDomains: read(t, "merge_domains", false, oneOf(true, false)), Suggest: Suggest}
	var files []envoyrules.File
	if path := read(t, "rules", "", t.resolve); path != "" {
		var err error
		if files, err = t.watched.add(path); err != nil {
			t.faultf("rules", "%v", Advise(err))
		} else if len(files) == 0 { // this happens while a folder is being replaced
			t.faultf("rules", "%s has no files, other than hidden ones and backups", path)
		}
	}
	set, problems := envoyrules.Parse(files, options)
	for _, p := range problems {
		t.faults.addFrom(p)
	}
	return set
}

func readDomain(name string, t *table, targets []Target) *Domain {
	d := &Domain{
		CountDenied: read(t, "count_denied", false, oneOf(true, false)),
		algorithm:   read(t, "algorithm", buckets.FixedWindow, oneOf(buckets.FixedWindow, buckets.SlidingWindow, buckets.SlidingLog, buckets.TokenBucket)),
		minScale:    1, maxScale: 1,
	}
	if target := d.base.readProtection(t, targets); target != nil && d.algorithm.IsBucket() {
		d.minScale, d.maxScale = target.MinScale, target.MaxScale
	}
	if d.CountDenied && d.algorithm.IsBucket() {
		t.warnAt(t.line, "count_denied", "with a token_bucket, a client that keeps retrying builds up a debt, and may never be let in again")
	}
	// As in envoyproxy/ratelimit, a count belongs to a descriptor, whichever rule it matches.
	d.base.Space = envoySpace + name
	return d
}

// Target returns the name of the target that the domain protects, or "".
func (d *Domain) Target() string { return d.base.Target }

// Limit returns the limit for count requests in each period. The capacity is capped at
// what the store can hold, and a sliding log that would be too large becomes a sliding
// window.
func (d *Domain) Limit(count uint32, period time.Duration) Limit {
	algorithm, capacity := d.algorithm, min(int64(count), int64(buckets.MaxCapacity/d.maxScale))
	switch {
	case count == 0: // a bucket with a rate of 0 would never fill
		algorithm = buckets.FixedWindow
	case algorithm == buckets.SlidingLog && capacity > buckets.MaxLogCapacity:
		algorithm = buckets.SlidingWindow
	}
	name := periodName(period)
	return Limit{Name: name, Adaptive: algorithm.IsBucket() && d.Target() != "", Limit: buckets.NewLimit(name, algorithm, float64(capacity), period, capacity, d.minScale)}
}

// makePolicies fills in Policies and PolicyOf. A policy is named after its domain and its
// rule's name or keys, never after a descriptor's value, which may be a secret.
func (e *Envoy) makePolicies(faults *Faults, others []Policy) {
	taken := map[string]int{}
	for _, p := range others {
		taken[p.Name] = 1
	}
	add := func(p Policy, name string) (index int) {
		for p.Name = name; taken[p.Name] > 0; p.Name = fmt.Sprint(name, "#", taken[name]) {
			taken[name]++
		}
		taken[p.Name], e.Policies = 1, append(e.Policies, p)
		return len(e.Policies) - 1
	}
	e.PolicyOf = make([]int, len(e.Rules.Rules))
	for i, r := range e.Rules.Rules {
		d := e.Domains[r.Domain]
		if d == nil || r.Period == 0 {
			continue
		}
		p, limit := d.base, d.Limit(r.Count, r.Period)
		if limit.Capacity < int64(r.Count) || limit.Algorithm != d.algorithm && r.Count > 0 {
			faults.addFrom(envoyrules.Problem{Place: r.Place, Warning: true,
				Message: fmt.Sprintf("requests_per_unit is more than a %s holds, so this is a %s of %d", d.algorithm, limit.Algorithm, limit.Capacity)})
		}
		p.Shadow, p.Limits = r.Shadow, []Limit{limit}
		e.PolicyOf[i] = add(p, "envoy:"+r.Domain+"/"+cmp.Or(r.Name, strings.Join(r.Keys, "/")))
	}
	for _, name := range slices.Sorted(maps.Keys(e.Domains)) {
		e.Domains[name].OverridePolicy = add(e.Domains[name].base, "envoy:"+name)
	}
}
