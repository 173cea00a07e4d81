package config

import (
	"fmt"
	"regexp"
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
		policies[i].readOverrides(tables[i].table("overrides"), policies)
	}
	for i := range policies {
		policies[i].checkChains(tables[i], policies)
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
		Shadow:      read(t, "shadow", false, oneOf(true, false)),
		ByAddress:   read(t, "key_type", "string", oneOf("string", "ip")) == "ip",
		KeyHeader:   read(t, "key_header", "", parseHeaderName),
		FoldKeys:    read(t, "fold_keys", false, oneOf(true, false)),
		RetryJitter: read(t, "retry_jitter", 0, DurationIn(0, time.Hour)),
	}
	p.hasScheme = carriesScheme(p.KeyHeader) && !p.ByAddress
	if p.FoldKeys && p.ByAddress {
		t.faultf("fold_keys", `has no effect with key_type = "ip", where spelling never matters: remove it`)
	}
	p.readLists(t)

	target := p.readProtection(t, targets)
	if p.Shadow && p.OnOutage == fallback.Deny {
		t.faultf("on_outage", `"deny" contradicts shadow = true, which never denies: remove one of them`)
	}
	p.Limits = readLimits(t, target)
	p.readAttempts(t)
	return p
}

// readProtection reads the settings that an Envoy domain has too, and returns the target, if any.
func (p *Policy) readProtection(t *table, targets []Target) (target *Target) {
	p.Target = read(t, "target", "", verbatim)
	p.Priority = read(t, "priority", controller.Normal, oneOf(controller.High, controller.Normal, controller.Low))
	p.OnOutage = read(t, "on_outage", fallback.Local, oneOf(fallback.Local, fallback.Allow, fallback.Deny))
	var names []string
	for i := range targets {
		names = append(names, targets[i].Name)
		if targets[i].Name == p.Target {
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
	return target
}

var headerName = regexp.MustCompile("^[-!#$%&'*+.^_`|~0-9A-Za-z]*$")

func parseHeaderName(text string) (string, error) {
	text = strings.TrimSpace(text)
	if !headerName.MatchString(text) {
		return "", fmt.Errorf(`%q is not a header name, such as "X-API-Key"`, text)
	}
	return text, nil
}
