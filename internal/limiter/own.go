package limiter

import (
	"errors"
	"strings"

	"github.com/adaptived/adaptived/internal/config"
)

// maxOwnPolicies bounds the cache of policies with a key's own limits. Customers on one plan share an entry.
const maxOwnPolicies = 4096

// An OwnLimitsError is a check whose own limits do not fit its policy.
type OwnLimitsError struct{ error }

var errOwnLimitsDiffer = &OwnLimitsError{errors.New("two checks give one key different limits under one policy")}

type ownKey struct {
	policy *Policy
	own    string
}

// joinOwn writes own limits as one text. Their names and rates have no control characters.
func joinOwn(own []config.OwnLimit) string {
	var text strings.Builder
	for _, o := range own {
		text.WriteString(o.Name + "\t" + o.Rate + "\n")
	}
	return text.String()
}

// withOwn returns p with the limits that joinOwn wrote. It shares p's gate and counters.
func (rs *ruleSet) withOwn(p *Policy, own string) (*Policy, error) {
	if own == "" {
		return p, nil
	}
	if known, ok := rs.owned.Get(ownKey{p, own}); ok {
		return known, nil
	}
	var limits []config.OwnLimit
	for line := range strings.SplitSeq(strings.TrimSuffix(own, "\n"), "\n") {
		name, rate, _ := strings.Cut(line, "\t")
		limits = append(limits, config.OwnLimit{Name: name, Rate: rate})
	}
	c, err := p.WithOwn(limits)
	if err != nil {
		return nil, &OwnLimitsError{err}
	}
	made := newPolicy(c, p.gate, p.counts)
	made.own = own
	rs.owned.Add(ownKey{p, own}, made)
	return made, nil
}

// HasOwnLimits reports whether the policy has a key's own limits in place of the configured ones.
func (p *Policy) HasOwnLimits() bool { return p.own != "" }
