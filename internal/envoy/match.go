package envoy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	common "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/envoyrules"
	"github.com/adaptived/adaptived/internal/limiter"
)

// A match is what applies to one descriptor: a rule, the descriptor's limit override, a named policy,
// or nothing.
type match struct {
	rule     *envoyrules.Rule
	override *common.RateLimitDescriptor_RateLimitOverride
	item     item
	place    int // the item's index in call.items; -1 if nothing is counted
}

// match fills in the call's matches, and its items.
func (c *call) match(e *engine.Engine, req *rls.RateLimitRequest) error {
	settings, policies := e.Envoy()
	domain, tree := settings.Domains[req.GetDomain()], settings.Rules.Domains[req.GetDomain()]
	c.matches, c.items, c.keys = c.matches[:0], c.items[:0], c.keys[:0]
	c.route = limiter.Route{Method: c.route.Method[:0], Path: c.route.Path[:0]}
	c.routeAt, c.main.Releases = -1, false
	for i, d := range req.GetDescriptors() {
		m, from, entries, known := match{place: -1}, len(c.keys), d.GetEntries(), false
		switch {
		case c.takeRoute(entries):
			c.routeAt, known = i, true
		case domain != nil && d.GetLimit() != nil:
			period, err := overridePeriod(d.GetLimit())
			if err != nil {
				return fmt.Errorf("descriptors[%d]: %w", i, err)
			}
			for _, entry := range entries {
				c.keys = envoyrules.AppendEntry(c.keys, entry.GetKey(), entry.GetValue())
			}
			m.override, m.item.Under = d.GetLimit(), policies[domain.OverridePolicy].With(domain.Limit(d.GetLimit().GetRequestsPerUnit(), period))
		case tree != nil:
			m.rule, c.keys, known = envoyrules.Match(tree, entries, c.keys)
			if m.rule != nil && !m.rule.Unlimited {
				m.item.Under, m.item.quota = policies[settings.PolicyOf[m.rule.Index]], m.rule.Quota
			}
		}
		if m.override == nil && !known && namesPolicy(e.Limiter, entries, tree != nil) {
			m.item.Policy = []byte(entries[0].GetValue())
			if _, err := e.Limiter.Policy(m.item.Policy); err != nil {
				return err
			}
			c.keys, m.item.Origin = appendKey(c.keys, entries[1:])
		}
		m.item.Key = c.keys[from:]
		m.item.Cost, m.item.mode = hits(req, d, domain)
		c.matches = append(c.matches, m)
	}
	for i := range c.matches {
		if m := &c.matches[i]; (m.item.Under != nil || m.item.Policy != nil) && !c.replaced(m.rule) {
			m.place, c.items = len(c.items), append(c.items, m.item)
		}
	}
	return nil
}

// namesPolicy reports whether a descriptor that matches no rule is a check under a policy.
// In a domain with YAML rules, an unknown policy name is not an error: the descriptor just
// matches nothing.
func namesPolicy(l *limiter.Limiter, entries []*common.RateLimitDescriptor_Entry, hasRules bool) bool {
	if len(entries) == 0 || entries[0].GetKey() != "policy" {
		return false
	}
	if !hasRules {
		return true
	}
	_, err := l.Policy([]byte(entries[0].GetValue()))
	return err == nil
}

var escaper = strings.NewReplacer("%", "%25", ",", "%2C", "=", "%3D")

// appendKey appends the key of a policy's check. A single entry's key is just its value,
// so it is the same key as at /check.
func appendKey(key []byte, entries []*common.RateLimitDescriptor_Entry) ([]byte, limiter.Origin) {
	switch {
	case len(entries) == 0:
		return append(key, "all"...), limiter.FromHeader
	case len(entries) == 1 && entries[0].GetKey() == "remote_address" && config.IsAddress(entries[0].GetValue()):
		return append(key, entries[0].GetValue()...), limiter.Keyless
	case len(entries) == 1:
		return append(key, entries[0].GetValue()...), limiter.FromHeader
	}
	for _, e := range entries {
		key = append(key, escaper.Replace(e.GetKey())+"="+escaper.Replace(e.GetValue())+","...)
	}
	return key[:len(key)-1], limiter.FromHeader
}

func hits(req *rls.RateLimitRequest, d *common.RateLimitDescriptor, domain *config.Domain) (cost int64, mode hitMode) {
	cost = cmp.Or(capped(uint64(req.GetHitsAddend())), limiter.RouteCost)
	if domain != nil && domain.CountDenied {
		mode = countedHits
	}
	if addend := d.GetHitsAddend(); addend != nil { // gateways use this to charge tokens after the response
		cost, mode = capped(addend.GetValue()), spentHits
	}
	if d.GetIsNegativeHits() {
		mode = returnedHits
	}
	return cost, mode
}

// capped bounds a number of hits. The bound is more than any limit can hold, so a capped cost is still
// denied.
func capped(hits uint64) int64 { return int64(min(hits, 2*buckets.MaxCapacity)) }

func overridePeriod(l *common.RateLimitDescriptor_RateLimitOverride) (time.Duration, error) {
	unit, times := envoyrules.Units[strings.ToLower(l.GetUnit().String())], max(1, l.GetUnitMultiplier().GetValue())
	if unit == 0 || time.Duration(times) > buckets.MaxPeriod/unit {
		return 0, fmt.Errorf("its limit needs a unit from SECOND to YEAR, and a period of at most 366 days, not %d %s", times, l.GetUnit())
	}
	return time.Duration(times) * unit, nil
}

// replaced reports whether another rule of the request replaces this one, which may be nil.
func (c *call) replaced(rule *envoyrules.Rule) bool {
	for i := 0; rule != nil && rule.Name != "" && i < len(c.matches); i++ {
		if other := c.matches[i].rule; other != nil && slices.Contains(other.Replaces, rule.Name) {
			return true
		}
	}
	return false
}
