package limiter

import (
	"errors"
	"strings"

	"github.com/adaptived/adaptived/internal/config"
)

// maxSuppliedPolicies bounds the cache of policies with caller-supplied limits. Keys with the same limits
// share an entry.
const maxSuppliedPolicies = 4096

// A SuppliedLimitsError is a check whose caller-supplied limits do not fit its policy.
type SuppliedLimitsError struct{ error }

var errSuppliedLimitsDiffer = &SuppliedLimitsError{errors.New("two checks give one key different limits under one policy")}

type suppliedKey struct {
	policy   *Policy
	supplied string
}

// joinSupplied encodes caller-supplied limits as one string. Tabs and newlines can separate them, because
// names and rates have no control characters.
func joinSupplied(supplied []config.SuppliedLimit) string {
	var text strings.Builder
	for _, limit := range supplied {
		text.WriteString(limit.Name + "\t" + limit.Rate + "\n")
	}
	return text.String()
}

// withSupplied returns p with the limits that joinSupplied encoded. It shares p's gate and counters.
func (rs *ruleSet) withSupplied(p *Policy, supplied string) (*Policy, error) {
	if supplied == "" {
		return p, nil
	}
	if known, ok := rs.suppliedPolicies.Get(suppliedKey{p, supplied}); ok {
		return known, nil
	}
	var limits []config.SuppliedLimit
	for line := range strings.SplitSeq(strings.TrimSuffix(supplied, "\n"), "\n") {
		name, rate, _ := strings.Cut(line, "\t")
		limits = append(limits, config.SuppliedLimit{Name: name, Rate: rate})
	}
	c, err := p.WithSupplied(limits)
	if err != nil {
		return nil, &SuppliedLimitsError{err}
	}
	derived := newPolicy(c, p.gate, p.counts)
	derived.supplied = supplied
	rs.suppliedPolicies.Add(suppliedKey{p, supplied}, derived)
	return derived, nil
}

// HasSuppliedLimits reports whether the policy has caller-supplied limits in place of the configured ones.
func (p *Policy) HasSuppliedLimits() bool { return p.supplied != "" }
