package limiter

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/routerule"
)

// A Policy is a configured policy in use.
type Policy struct {
	config.Policy

	gate        *controller.Gate // nil for fixed limits
	rate        float64          // of the tightest adaptive limit; 0 without one
	minCapacity float64          // the least capacity of an adaptive limit; +Inf without one
	unscaled    *Scaled          // at scale 1
	scaled      atomic.Pointer[Scaled]
	counts      *counts         // outlives a reload
	leases      []buckets.Limit // the one limit that holds its leases, or nil
	supplied    string          // the caller-supplied limits, as joinSupplied encodes them
}

func newPolicy(c config.Policy, gate *controller.Gate, counted *counts) *Policy {
	p := &Policy{Policy: c, gate: gate, minCapacity: math.Inf(1), counts: counted, leases: c.Pending}
	for _, limit := range c.Limits {
		if limit.CountsLeases() {
			p.leases = []buckets.Limit{limit.Limit}
		}
		if limit.Adaptive && (p.rate == 0 || limit.Rate() < p.rate) {
			p.rate = limit.Rate()
		}
		if limit.Adaptive {
			p.minCapacity = min(p.minCapacity, float64(limit.Capacity))
		}
	}
	p.unscaled = p.at(1)
	return p
}

// With returns a copy of p that has only this limit. The copy shares p's gate and counters.
func (p *Policy) With(limit config.Limit) *Policy {
	c := p.Policy
	c.Limits = []config.Limit{limit}
	return newPolicy(c, p.gate, p.counts)
}

type counts [reasons][fallback.Fallback + 1]atomic.Int64

// Scaled is a policy's limits at one scale. It never changes.
type Scaled struct {
	Policy *Policy
	Scale  float64
	Limits []buckets.Limit // in the order of Policy.Limits
}

// InForce returns the limits at the current scale.
func (p *Policy) InForce() *Scaled {
	scale := 1.0
	if p.gate != nil {
		scale = p.gate.Scale(p.Priority)
	}
	if s := p.scaled.Load(); s != nil && s.Scale == scale {
		return s
	}
	s := p.at(scale)
	p.scaled.Store(s)
	return s
}

func (p *Policy) at(scale float64) *Scaled {
	s := &Scaled{Policy: p, Scale: scale, Limits: make([]buckets.Limit, len(p.Limits))}
	for i, l := range p.Limits {
		s.Limits[i] = l.Limit
		if l.Adaptive {
			s.Limits[i] = l.Scaled(scale)
		}
	}
	return s
}

// Counts calls yield with the number of checks so far for each outcome.
func (p *Policy) Counts(yield func(Reason, fallback.Source, int64)) {
	for reason := range reasons {
		for source := range p.counts[reason] {
			yield(reason, fallback.Source(source), p.counts[reason][source].Load())
		}
	}
}

// A ruleSet is the policies and route rules of one configuration.
type ruleSet struct {
	list             []*Policy
	byName           map[string]*Policy
	routes           *routerule.Table
	suppliedPolicies *lru.Cache[suppliedKey, *Policy]

	needsPeer bool
}

// An UnknownPolicyError is a check that names no configured policy.
type UnknownPolicyError struct{ Name, Hint string }

func (e *UnknownPolicyError) Error() string {
	return fmt.Sprintf("there is no policy %.64q; %s", e.Name, e.Hint)
}

// A NotAddressError is a key that an address policy cannot read.
type NotAddressError struct{ Policy string }

func (e *NotAddressError) Error() string {
	return fmt.Sprintf("policy %q counts by address, so the key must be an IPv4 or IPv6 address", e.Policy)
}

func (rs *ruleSet) find(name []byte) (*Policy, error) {
	if p := rs.byName[string(name)]; p != nil {
		return p, nil
	}
	names := slices.Sorted(maps.Keys(rs.byName))
	return nil, &UnknownPolicyError{string(name), config.Suggest(string(name), names)}
}
