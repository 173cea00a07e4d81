package main

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

const perSecond = "thousand checks/s"

func rate(r result) float64 { return r.rate / 1000 }

// An outcome is how nearly all of a case's checks must be decided.
type outcome struct {
	reason, source string
	share          float64
}

var fromRedis, fromFallback = outcome{"ok", "redis", 1}, outcome{"ok", "fallback", 1}

// measure runs wrk on the daemon, and checks that its counters show the expected outcome.
func (r *rig) measure(ctx context.Context, d *testbed.Daemon, l load, want outcome) (result, error) {
	count := func() float64 {
		return d.Metric(ctx, "adaptived_checks_total", `reason="`+want.reason+`"`, `source="`+want.source+`"`)
	}
	before := count()
	res, err := r.wrk(ctx, d.URL, l)
	if err != nil {
		return res, err
	}
	statuses := res.denied
	if want.reason == "ok" {
		statuses = res.requests - res.denied
	}
	if got := min(count()-before, float64(statuses)); !(got >= want.share*float64(res.requests)) {
		return res, fmt.Errorf("only %.0f of %d checks were %s from %s", got, res.requests, want.reason, want.source)
	}
	return res, nil
}

func (r *rig) against(ctx context.Context, d *testbed.Daemon, yardstick string, l load, want outcome) (match, error) {
	return r.alternate(
		func() (result, error) { return r.measure(ctx, d, l, want) },
		func() (result, error) {
			res, err := r.wrk(ctx, yardstick, load{policy: l.policy, keys: l.keys, connections: l.connections})
			if err == nil && res.denied > 0 {
				err = fmt.Errorf("the yardstick refused %d requests", res.denied)
			}
			return res, err
		})
}

// againstPlainServer also verifies that Redis was charged for each check, and once.
func (r *rig) againstPlainServer(ctx context.Context, l load) (m match, err error) {
	err = r.withDaemon(ctx, r.redis.URL(), func(d *testbed.Daemon) error {
		start := time.Now()
		if m, err = r.against(ctx, d, r.plain, l, fromRedis); err != nil {
			return err
		}
		var spent, capacity float64
		for key := range l.keys {
			a, err := d.Do(ctx, http.MethodPost, "/check", fmt.Sprintf(`{"key":"user:%d","policy":%q,"peek":true}`, 10_000_000+key, l.policy))
			if err != nil {
				return err
			}
			spent, capacity = spent+float64(a.Limit-a.Remaining), capacity+float64(a.Limit)
		}
		admitted := d.Metric(ctx, "adaptived_checks_total", `reason="ok"`)
		refilled := math.Ceil(capacity * time.Since(start).Hours() / (366 * 24))
		if spent > admitted || spent < admitted-refilled {
			return fmt.Errorf("%.0f checks were admitted, but Redis was charged %.0f", admitted, spent)
		}
		return nil
	})
	return m, err
}

func (r *rig) allowed(ctx context.Context) error {
	m, err := r.againstPlainServer(ctx, load{policy: "default", keys: 10_000, connections: connections})
	if err == nil {
		m.show("10,000 keys: rate / plain server", rate, perSecond, target{least: 1.8})
		m.show("10,000 keys: p99 / plain server", func(r result) float64 { return r.p99 }, "µs", target{most: 0.5})
		m.show("10,000 keys: Redis CPU a check / plain server", func(r result) float64 { return r.redisCPU }, "µs", target{most: 0.4})
	}
	return err
}

func (r *rig) batched(ctx context.Context) error {
	m, err := r.againstPlainServer(ctx, load{policy: "default", keys: 10_000, connections: connections, batch: 32})
	if err == nil {
		m.show("batches of 32: checks a second / plain server", rate, perSecond, target{least: 4})
		m.show("batches of 32: Redis CPU a check / plain server", func(r result) float64 { return r.redisCPU }, "µs", target{})
	}
	return err
}

// rules gives a daemon 500 route rules, of which one matches each of the load's paths.
func (r *rig) rules(ctx context.Context) error {
	settings := fmt.Sprintf("url = %q\n[routes]\n", r.redis.URL())
	patterns := []string{"/api/users/{id}", "/api/users/{id}/orders", "/api/items/{id}", "/search"}
	for i := len(patterns); i < 500; i++ {
		patterns = append(patterns, fmt.Sprintf("/api/things%d/{id}", i))
	}
	for _, pattern := range patterns {
		settings += fmt.Sprintf("'GET %s' = { cost = 1 }\n", pattern)
	}
	routed := load{policy: "default", keys: 10_000, connections: connections, routed: true}
	return r.beside(ctx, settings, routed, routed, func(m match) {
		m.show("500 route rules: rate / none", rate, perSecond, target{least: 0.9})
	})
}

// leases compares a check under a rate and a cap on requests in flight, and its release, with a plain check.
func (r *rig) leases(ctx context.Context) error {
	settings := fmt.Sprintf("url = %q\n[policies.capped]\ntarget = 'api'\nlimits = [{ rate = '10000/366d' }, { in_flight = 100 }]", r.redis.URL())
	plain := load{policy: "default", keys: 10_000, connections: connections}
	capped := plain
	capped.policy, capped.released = "capped", true
	err := r.beside(ctx, settings, capped, plain, func(m match) {
		m.show("a lease and its release: rate / a plain check", rate, perSecond, target{})
		m.show("a lease and its release: Redis CPU / a plain check", func(r result) float64 { return r.redisCPU }, "µs", target{})
	})
	if err != nil {
		return err
	}
	settings = fmt.Sprintf("url = %q\n[policies.capped]\nlimits = [{ in_flight = 1, lease = '1h' }]", r.redis.URL())
	return r.withSettings(ctx, settings, func(d *testbed.Daemon) error {
		bytes, err := r.fill(ctx, d, load{policy: "capped", keys: 125_000, connections: connections})
		if err == nil {
			show("Redis bytes a key with one lease", bytes, target{}, "")
		}
		return err
	})
}

// beside compares a load on a daemon that has these settings with one on a plain daemon.
func (r *rig) beside(ctx context.Context, settings string, ours, theirs load, show func(match)) error {
	return r.withDaemon(ctx, r.redis.URL(), func(plain *testbed.Daemon) error {
		return r.withSettings(ctx, settings, func(d *testbed.Daemon) error {
			m, err := r.alternate(
				func() (result, error) { return r.measure(ctx, d, ours, fromRedis) },
				func() (result, error) { return r.measure(ctx, plain, theirs, fromRedis) })
			if err == nil {
				show(m)
			}
			return err
		})
	})
}

// routes measures what it costs to find each check's route, and to give it a tag.
func (r *rig) routes(ctx context.Context) error {
	plain := load{policy: "default", keys: 10_000, connections: connections}
	routed := plain
	routed.routed = true
	return r.withDaemon(ctx, r.redis.URL(), func(d *testbed.Daemon) error {
		m, err := r.alternate(
			func() (result, error) { return r.measure(ctx, d, routed, fromRedis) },
			func() (result, error) { return r.measure(ctx, d, plain, fromRedis) })
		if err == nil {
			m.show("with method and path: rate / without", rate, perSecond, target{least: 0.9})
		}
		return err
	})
}

func (r *rig) hot(ctx context.Context) error {
	m, err := r.againstPlainServer(ctx, load{policy: "hot", keys: 1, connections: connections})
	if err == nil {
		m.show("one hot key: rate / plain server", rate, perSecond, target{least: 1.8})
	}
	return err
}

func (r *rig) lone(ctx context.Context) error {
	m, err := r.againstPlainServer(ctx, load{policy: "default", keys: 10_000, connections: 1})
	if err == nil {
		m.show("one connection: p50 / plain server", func(r result) float64 { return r.p50 }, "µs", target{most: 1.1})
	}
	return err
}

// lists gives a policy 100,000 entries in each list: keys, patterns and networks, of which the load matches none.
func (r *rig) lists(ctx context.Context) error {
	var deny, exempt, overrides strings.Builder
	for i := range 100_000 {
		entry := func(list int) string {
			n := 20_000_000 + list*1_000_000 + i
			return []string{fmt.Sprint("user:", n), fmt.Sprintf("user:%d:*", n), fmt.Sprintf("*@%d.test", n), fmt.Sprintf("%d.%d.%d.0/24", 10+2*list+i>>16, i>>8&255, i&255)}[i%4]
		}
		fmt.Fprintf(&deny, "%q,\n", entry(0))
		fmt.Fprintf(&exempt, "%q,\n", entry(1))
		fmt.Fprintf(&overrides, "%q = 'hot'\n", entry(2))
	}
	listed := fmt.Sprintf("url = %q\n[policies.listed]\ntarget = 'api'\nlimits = [{ rate = '10000/366d' }]\ndeny = [%s]\nexempt = [%s]\n[policies.listed.overrides]\n%s",
		r.redis.URL(), &deny, &exempt, &overrides)
	plain := load{policy: "default", keys: 10_000, connections: connections}
	ours := plain
	ours.policy = "listed"
	return r.beside(ctx, listed, ours, plain, func(m match) {
		m.show("three lists of 100,000: rate / none", rate, perSecond, target{least: 0.9})
	})
}

func (r *rig) cluster(ctx context.Context) error {
	shards, err := testbed.StartCluster(ctx, 0, nil)
	if err != nil {
		return err
	}
	defer shards.Close()
	onOne := load{policy: "default", keys: 10_000, connections: connections}
	onThree := onOne
	onThree.shards = shards
	return r.withDaemon(ctx, r.redis.URL(), func(single *testbed.Daemon) error {
		return r.withSettings(ctx, fmt.Sprintf("url = %q\nmode = 'cluster'", shards[0].URL()), func(sharded *testbed.Daemon) error {
			m, err := r.alternate(
				func() (result, error) { return r.measure(ctx, sharded, onThree, fromRedis) },
				func() (result, error) { return r.measure(ctx, single, onOne, fromRedis) })
			if err == nil {
				m.show("three shards: Redis CPU a check / one Redis", func(r result) float64 { return r.redisCPU }, "µs", target{most: 1.75})
			}
			return err
		})
	})
}

func (r *rig) againstEmpty(ctx context.Context, d *testbed.Daemon, figure string, l load, want outcome) error {
	m, err := r.against(ctx, d, r.empty, l, want)
	if err == nil {
		m.show(figure+": rate / empty handler", rate, perSecond, target{least: 0.7})
	}
	return err
}

func (r *rig) denied(ctx context.Context) error {
	return r.withDaemon(ctx, r.redis.URL(), func(d *testbed.Daemon) error {
		if _, err := d.Check(ctx, "tiny", "user:10000000"); err != nil {
			return err
		}
		return r.againstEmpty(ctx, d, "a flood from a denied key", load{policy: "tiny", keys: 1, connections: connections}, outcome{"limited", "redis", 1})
	})
}

// shed reports a slow service throughout, which holds the budget at its floor.
func (r *rig) shed(ctx context.Context) error {
	return r.withDaemon(ctx, r.redis.URL(), func(d *testbed.Daemon) error {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		go func() {
			report := `{"target":"api","latencies_ms":[` + strings.Repeat("900,", 20) + `900]}`
			for testbed.Sleep(ctx, 100*time.Millisecond) == nil {
				_, _ = d.Do(ctx, http.MethodPost, "/report", report) // a failure shows as checks not shed
			}
		}()
		l := load{policy: "default", keys: 10_000, connections: connections}
		if err := testbed.Until(ctx, func() bool {
			_, err := r.wrk(ctx, d.URL, l)
			return err == nil && d.Metric(ctx, "adaptived_at_floor") == 1
		}); err != nil {
			return err
		}
		return r.againstEmpty(ctx, d, "shedding", l, outcome{"overload", "redis", 0.9})
	})
}

// nowhere returns the URL of a Redis that is down.
func nowhere(ctx context.Context) string {
	return fmt.Sprint("redis://127.0.0.1:", testbed.FreePort(ctx))
}

func (r *rig) fallback(ctx context.Context) error {
	return r.withDaemon(ctx, nowhere(ctx), func(d *testbed.Daemon) error {
		return r.againstEmpty(ctx, d, "fallback", load{policy: "default", keys: 10_000, connections: connections}, fromFallback)
	})
}
