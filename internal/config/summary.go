package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/sampler"
)

// Summary says what the configuration means. It holds no secret and no key.
func (c *Config) Summary() string {
	var b strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	when := func(on bool, yes, no string) string {
		if on {
			return yes
		}
		return no
	}

	s := c.Server
	line("Serves %s://%s, %s; /admin is %s.", when(s.TLSCert != "", "https", "http"), s.Listen,
		when(s.APIToken != "", "with a token", "without a token"), when(s.AdminToken != "", "on", "off"))
	if s.AccessLogs {
		line("Takes proxies' access logs there too, over UDP.")
	}
	if e := c.Envoy; e.Listen != "" {
		line("Serves Envoy on %s, over gRPC, with %d rules in %d domains.", e.Listen, len(e.Rules.Rules), len(e.Rules.Domains))
	}
	if c.Envoy.Clients.CAs != nil {
		line("Envoy %s show a client certificate.", when(s.APIToken != "", "must send the token or", "must"))
	}
	if s.Drain > 0 {
		line("Goes on answering for %v after SIGTERM.", s.Drain)
	}
	if c.Redis.URL == "" {
		line("Counts in memory, for up to %d keys.", c.Fallback.MaxKeys)
	} else {
		line("Counts in Redis (%s) at %s, under %q, waiting at most %v.", c.Redis.Mode, c.Redis.Address(), c.Redis.Prefix, c.Redis.Timeout)
		line("In an outage each daemon enforces %s, for up to %d keys.", when(c.Fallback.Split, "its share of a limit", "the full limit"), c.Fallback.MaxKeys)
	}
	for _, t := range c.Targets {
		line("\nTarget %s: scales from %g to %g, every %v%s", t.Name, t.MinScale, t.MaxScale, t.Interval,
			when(t.Observe, "; only observed, so nothing is cut", ""))
		for _, spec := range t.Specs {
			line("  %s%s", describeSignal(spec), when(spec.KeepCuts, "; cuts stay even if they do not help", ""))
		}
		if len(t.Specs) == 0 {
			line("  no signals: only a pin moves its limits")
		}
	}
	for _, p := range slices.Concat(c.Policies, c.Envoy.Policies) {
		if len(p.Limits) == 0 {
			continue
		}
		line("\nPolicy %s: %s%s%s", p.Name,
			when(p.Target == "", "fixed", fmt.Sprintf("protects %s at %s priority", p.Target, p.Priority)),
			when(p.Shadow, ", in shadow mode", ""), when(c.Redis.URL != "", ", on_outage "+p.OnOutage.String(), ""))
		for _, l := range p.Limits {
			if l.CountsLeases() {
				line("  %s: %d requests at once, each on a lease of %s", l.Name, l.Capacity, formatPeriod(l.Period))
				continue
			}
			line("  %s: %s per %s, %s%s, %s%s", l.Name, strconv.FormatFloat(l.Count, 'f', -1, 64), l.Per(), l.Algorithm,
				when(l.Algorithm.IsBucket(), fmt.Sprintf(" of %d", l.Capacity), ""), when(l.Adaptive, "adaptive", "fixed"),
				when(l.BlockFor > 0, "; a breach locks the key out for "+formatPeriod(l.BlockFor), ""))
		}
		if p.CountStatuses != nil {
			line("  counts only requests that end with one of %v, or whose end is never reported", p.CountStatuses)
		}
		if p.ByAddress || p.FoldKeys || p.KeyHeader != "" || p.Exempt.Len()+p.Deny.Len()+len(p.Overrides) > 0 {
			line("  keys: %s%s; /auth reads %s; %d exempt, %d overridden%s", when(p.ByAddress, "addresses", "text"),
				when(p.FoldKeys, ", whatever its case and surrounding space", ""), cmp.Or(p.KeyHeader, "the client's address"),
				p.Exempt.Len(), len(p.Overrides), when(p.Deny.Len() > 0, fmt.Sprintf(", %d denied", p.Deny.Len()), ""))
		}
	}
	for i, r := range c.Routes.Rules {
		line("%sRoute %s: %s", when(i == 0, "\n", ""), r.Text, DescribeRoute(r))
	}
	return b.String()
}

func describeSignal(spec sampler.Spec) string {
	name := spec.Name
	if spec.Kind == controller.Latency && spec.Percentile > 0 {
		name += fmt.Sprintf(" p%g", spec.Percentile)
	}
	return fmt.Sprintf("%s, from %s, stays under %s", name, spec.Source, spec.Kind.Format(spec.Threshold))
}
