package limiter

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/config"
)

// A Policy is a configured policy in use.
type Policy struct {
	config.Policy

	gate   *controller.Gate // nil for fixed limits
	rate   float64          // of the tightest adaptive limit; 0 without one
	room   float64          // the least capacity of an adaptive limit; +Inf without one
	scaled atomic.Pointer[Scaled]
	counts *counts // outlives a reload
}

type counts [reasons][fallback.Fallback + 1]atomic.Int64

// Scaled is a policy's limits at one scale. It never changes.
type Scaled struct {
	Policy *Policy
	Scale  float64
	Limits []buckets.Limit // as in Policy.Limits
}

// InForce returns the limits at the scale of the moment.
func (p *Policy) InForce() *Scaled {
	scale := 1.0
	if p.gate != nil {
		scale = p.gate.Scale(p.Priority)
	}
	if s := p.scaled.Load(); s != nil && s.Scale == scale {
		return s
	}
	s := &Scaled{Policy: p, Scale: scale, Limits: make([]buckets.Limit, len(p.Limits))}
	for i, l := range p.Limits {
		if s.Limits[i] = l.Limit; l.Adaptive {
			s.Limits[i] = l.Scaled(scale)
		}
	}
	p.scaled.Store(s)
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

// A ruleSet is the policies of one configuration.
type ruleSet struct {
	list   []*Policy
	byName map[string]*Policy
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
	names := make([]string, len(rs.list))
	for i, p := range rs.list {
		names[i] = p.Name
	}
	return nil, &UnknownPolicyError{string(name), config.Suggest(string(name), names)}
}

// A subject is a check with its policy and key worked out.
type subject struct {
	*Scaled
	key    buckets.Key
	cost   int64
	exempt bool
	reason Reason // under its own policy
}

func (rs *ruleSet) resolve(c *Check) (subject, error) {
	p, err := rs.find(c.Policy)
	if err != nil {
		return subject{}, err
	}
	s, override, err := p.identify(c)
	if override != "" && !s.exempt {
		moved := *c
		if p.ByAddress && !rs.byName[override].ByAddress {
			addr, _ := config.ParseAddress(string(c.Key))
			moved.Key = config.ClientNet(addr).Addr().AppendTo(nil) // one client stays one key
		}
		s, _, err = rs.byName[override].identify(&moved)
	}
	return s, err
}

// identify applies this policy alone, and names the key's override, if any.
func (p *Policy) identify(c *Check) (s subject, override string, err error) {
	s = subject{Scaled: p.InForce(), cost: c.Cost}
	space := p.Name
	if c.Preflight {
		space = "\x01" + space // no policy's name has a control character
	}
	switch {
	case p.ByAddress:
		addr, ok := config.ParseAddress(string(c.Key))
		if !ok {
			return s, "", &NotAddressError{p.Name}
		}
		client := config.ClientNet(addr)
		s.key = buckets.NewKey(space, client.Addr().AsSlice())
		s.exempt = slices.ContainsFunc(p.ExemptNets, func(net netip.Prefix) bool { return net.Contains(addr) })
		if len(p.Overrides) > 0 {
			override = p.Overrides[client.String()]
		}
	case c.Anonymous:
		s.key = buckets.NewKey("\x00"+space, c.Key)
	default:
		s.key, s.exempt, override = buckets.NewKey(space, c.Key), p.Exempts(c.Key), p.Overrides[string(c.Key)]
	}
	return s, override, nil
}
