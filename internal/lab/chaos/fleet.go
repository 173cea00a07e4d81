package chaos

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// maxPolicies bounds the load that the user's policies add.
const maxPolicies = 12

// A fleet is a Redis, and daemons that each reach it through a proxy.
type fleet struct {
	Options
	policies  []config.Policy
	redis     *testbed.Redis
	proxies   []*testbed.Proxy
	daemons   []*testbed.Daemon
	reference *testbed.Daemon
	trials    int
}

func (f *fleet) start(ctx context.Context) (err error) {
	// One quota runs out during the fault, and one after the recovery.
	f.policies = append(f.policies, quota("(quota A)", lead+f.Outage/2), quota("(quota B)", lead+f.Outage+maxRecovery))
	f.policies = append(f.policies, sourcePolicy)
	for _, p := range f.Config.Policies[:min(len(f.Config.Policies), maxPolicies)] {
		// The load releases nothing, so in_flight limits are tested on a separate policy.
		if p.Limits = slices.DeleteFunc(slices.Clone(p.Limits), func(l config.Limit) bool { return l.CountsLeases() }); len(p.Limits) > 0 {
			f.policies = append(f.policies, p)
		}
	}
	if f.redis, err = testbed.StartRedis(ctx, "appendonly yes", "appendfsync no"); err != nil {
		return err
	}
	for range f.Daemons {
		proxy, err := testbed.StartProxy(ctx, f.redis.Addr())
		if err != nil {
			return err
		}
		f.proxies = append(f.proxies, proxy)
		daemon, err := testbed.StartDaemon(ctx, f.Binary, f.configText(proxy.URL()))
		if err != nil {
			return err
		}
		f.daemons = append(f.daemons, daemon)
	}
	f.reference, err = testbed.StartDaemon(ctx, f.Binary, "")
	return err
}

// sourcePolicy never denies, so no daemon answers it from a remembered denial. The source of
// its answers therefore shows whether a daemon is using Redis or its fallback.
var sourcePolicy = config.Policy{Name: "(source)", Limits: []config.Limit{
	{Name: "second", Limit: buckets.NewLimit("second", buckets.TokenBucket, 1e6, time.Second, 1e6, 1)},
}}

// quota is a daily limit that the load uses up in this much time.
func quota(name string, lasts time.Duration) config.Policy {
	count := int64(quotaRate * lasts.Seconds())
	limit := buckets.NewLimit("day", buckets.SlidingWindow, float64(count), 24*time.Hour, count, 1)
	return config.Policy{Name: name, Limits: []config.Limit{{Name: "day", Limit: limit}}}
}

func isQuota(p config.Policy) bool { return strings.HasPrefix(p.Name, "(quota ") }

// configText writes a new config, so that it cannot contain any of the user's addresses.
// It has no targets, so the limits stay as configured.
func (f *fleet) configText(redisURL string) string {
	var b strings.Builder
	share := "full"
	if f.Config.Fallback.Split {
		share = "split"
	}
	fmt.Fprintf(&b, "[redis]\nurl = %q\ntimeout = %q\n", redisURL, f.Config.Redis.Timeout)
	fmt.Fprintf(&b, "[fallback]\nmax_keys = %d\nshare = %q\n", f.Config.Fallback.MaxKeys, share)
	fmt.Fprintf(&b, "[policies.%q]\nlimits = [{ in_flight = %d, lease = %q }]\n", placesPolicy, f.places(), leaseLife)
	for _, p := range f.policies {
		fmt.Fprintf(&b, "[policies.%q]\non_outage = %q\nshadow = %t\n", p.Name, p.OnOutage, p.Shadow)
		for _, l := range p.Limits {
			fmt.Fprintf(&b, "[[policies.%q.limits]]\nname = %q\nalgorithm = %q\nrate = \"%f/%dus\"\n", p.Name, l.Name, l.Algorithm, l.Count, l.Period.Microseconds())
			if l.Algorithm.IsBucket() {
				fmt.Fprintf(&b, "burst = %d\n", l.Capacity)
			}
		}
	}
	return b.String()
}

func (f *fleet) close() {
	for _, d := range f.daemons {
		d.Close()
	}
	if f.reference != nil {
		f.reference.Close()
	}
	for _, p := range f.proxies {
		p.Close()
	}
	if f.redis != nil {
		f.redis.Close()
	}
}
