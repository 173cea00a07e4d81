package config

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
)

func readPolicies(t *table, targets []Target) (policies []Policy) {
	var tables []*table
	for name, p := range t.named() {
		policies, tables = append(policies, readPolicy(name, p, targets)), append(tables, p)
	}
	for i := range policies {
		readOverrides(&policies[i], tables[i].table("overrides"), policies)
	}
	for i, p := range policies {
		checkChains(p, tables[i], policies)
	}
	if len(policies) == 0 {
		limit := Limit{Name: "second", Limit: buckets.NewLimit("second", buckets.TokenBucket, 100, time.Second, 200, 1)}
		policies = []Policy{{Name: DefaultPolicy, Priority: controller.Normal, Limits: []Limit{limit}}}
	}
	return policies
}

func readPolicy(name string, t *table, targets []Target) Policy {
	p := Policy{
		Name:        name,
		Target:      read(t, "target", "", verbatim),
		Priority:    read(t, "priority", controller.Normal, oneOf(controller.High, controller.Normal, controller.Low)),
		OnOutage:    read(t, "on_outage", fallback.Local, oneOf(fallback.Local, fallback.Allow, fallback.Deny)),
		Shadow:      read(t, "shadow", false, oneOf(true, false)),
		ByAddress:   read(t, "key_type", "string", oneOf("string", "ip")) == "ip",
		KeyHeader:   read(t, "key_header", "", parseHeaderName),
		RetryJitter: read(t, "retry_jitter", 0, DurationIn(0, time.Hour)),
	}
	if p.ByAddress {
		p.ExemptNets = readAll(t, "exempt", parseNet)
	} else {
		p.Exempt = readAll(t, "exempt", notEmpty)
	}

	var target *Target
	var names []string
	for i := range targets {
		if names = append(names, targets[i].Name); targets[i].Name == p.Target {
			target = &targets[i]
		}
	}
	switch {
	case p.Target != "" && target == nil:
		t.faultf("target", "there is no [targets.%s]; %s", p.Target, Suggest(p.Target, names))
		target = &Target{Target: controller.Target{MinScale: 1, MaxScale: 1}}
	case p.Target == "" && p.Priority != controller.Normal:
		t.faultf("priority", "has no effect without a target: add target = \"…\", or remove it")
	}
	if p.Shadow && p.OnOutage == fallback.Deny {
		t.faultf("on_outage", `"deny" contradicts shadow = true, which never denies: remove one of them`)
	}
	p.Limits = readLimits(t, target)
	return p
}

var headerName = regexp.MustCompile("^[-!#$%&'*+.^_`|~0-9A-Za-z]*$")

func parseHeaderName(text string) (string, error) {
	if text = strings.TrimSpace(text); !headerName.MatchString(text) {
		return "", fmt.Errorf(`%q is not a header name, such as "X-API-Key"`, text)
	}
	return text, nil
}

// readOverrides names no key in its faults: keys are often secrets, and the
// line says which one it is.
func readOverrides(p *Policy, t *table, policies []Policy) {
	t.anyKey = true
	p.Overrides = map[string]string{}
	var names []string
	for _, other := range policies {
		names = append(names, other.Name)
	}
	for _, key := range t.keys {
		n := t.fields[key]
		fault := func(message string) { t.faults.add(n.line, t.path+": "+message) }
		if n.fields != nil || n.items != nil {
			fault(`each entry is "key" = "policy", with quotes around a key that has dots`)
			continue
		}
		if p.ByAddress {
			net, err := parseNet(key)
			if err != nil || net.Bits() < ClientNet(net.Addr()).Bits() {
				fault(`with key_type = "ip", a key is one IPv4 address, IPv6 address or IPv6 /64`)
				continue
			}
			key = ClientNet(net.Addr()).String()
		}
		switch i := slices.Index(names, n.text); {
		case i < 0:
			fault("a key is sent to a policy that does not exist; " + Suggest(n.text, names))
		case n.text == p.Name:
			fault("a key is sent to the policy that it is already in: remove the entry")
		case policies[i].ByAddress && !p.ByAddress && !IsAddress(key):
			fault(fmt.Sprintf(`policy %q has key_type = "ip", and this key is not an address`, n.text))
		case p.Overrides[key] != "":
			fault("two keys are the same client: keep one")
		case p.exemptsAll(key):
			fault("a key is also exempt, so its override would never apply: remove one of the two")
		default:
			p.Overrides[key] = n.text
		}
	}
}

func (p *Policy) exemptsAll(key string) bool {
	if !p.ByAddress {
		return p.Exempts([]byte(key))
	}
	client := netip.MustParsePrefix(key)
	return slices.ContainsFunc(p.ExemptNets, func(net netip.Prefix) bool { return net.Overlaps(client) && net.Bits() <= client.Bits() })
}

// Exempts reports whether a key matches an exempt pattern, in which * stands
// for any text.
func (p *Policy) Exempts(key []byte) bool {
	return slices.ContainsFunc(p.Exempt, func(pattern string) bool { return matches(pattern, string(key)) })
}

func matches(pattern, text string) bool {
	head, rest, wild := strings.Cut(pattern, "*")
	text, ok := strings.CutPrefix(text, head)
	if !wild || !ok {
		return ok && text == ""
	}
	for {
		if head, rest, wild = strings.Cut(rest, "*"); !wild {
			return strings.HasSuffix(text, head)
		}
		if _, text, ok = strings.Cut(text, head); !ok {
			return false
		}
	}
}

func checkChains(p Policy, t *table, policies []Policy) {
	for _, next := range policies {
		for key, name := range p.Overrides {
			if name == next.Name && next.Overrides[key] != "" {
				t.faultf("overrides", "a key goes to %q, which sends it on to %q: overrides do not chain, so name the last policy here", name, next.Overrides[key])
				break
			}
		}
	}
}
