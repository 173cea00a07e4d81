package main

import (
	"context"
	_ "embed"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

const (
	connections = 64
	hotBurst    = 100_000_000
)

// The buckets hardly refill, so what Redis holds afterwards can be checked
// against what was admitted. The signals are ones that the load does not trip.
const config = `
[redis]
%s
[targets.api]
memory = { source = "host", threshold = 99 }
latency = { source = "report", threshold = "200ms", if_cuts_fail = "keep" }
[policies]
default = { target = "api", limits = [{ rate = "10000/366d" }] }
hot = { target = "api", limits = [{ rate = "100000000/366d" }] }
tiny = { target = "api", limits = [{ rate = "1/h" }] }
token_bucket.limits = [{ rate = "100/h" }]
leaky_bucket.limits = [{ rate = "100/h", algorithm = "leaky_bucket" }]
fixed_window.limits = [{ rate = "100/day", algorithm = "fixed_window" }]
sliding_window.limits = [{ rate = "100/h", algorithm = "sliding_window" }]
sliding_log.limits = [{ rate = "100/h", algorithm = "sliding_log" }]
`

//go:embed load.lua
var loadScript []byte

// A rig is the servers that all cases share.
type rig struct {
	options
	dir          string
	redis        *testbed.Redis
	plain, empty string // URLs
	yardsticks   []*testbed.Process
}

func (r *rig) start(ctx context.Context) (err error) {
	if r.dir, err = os.MkdirTemp("", "adaptived-bench-"); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(r.dir, "load.lua"), loadScript, 0o600); err != nil {
		return err
	}
	if r.redis, err = testbed.StartRedis(ctx); err != nil {
		return err
	}
	if r.plain, err = r.startYardstick(ctx, r.redis.Addr()); err != nil {
		return err
	}
	r.empty, err = r.startYardstick(ctx, "")
	return err
}

func (r *rig) startYardstick(ctx context.Context, redisAddr string) (url string, err error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	addr := "127.0.0.1:" + strconv.Itoa(testbed.FreePort(ctx))
	p, err := testbed.Start(nil, self, "-serve", addr, "-redis", redisAddr)
	if err != nil {
		return "", err
	}
	r.yardsticks, url = append(r.yardsticks, p), "http://"+addr
	return url, testbed.Until(ctx, func() bool {
		_, err := testbed.Fetch(ctx, http.DefaultClient, http.MethodGet, url, "")
		return err == nil
	})
}

func (r *rig) close() {
	for _, p := range r.yardsticks {
		p.Kill()
	}
	if r.redis != nil {
		r.redis.Close()
	}
	_ = os.RemoveAll(r.dir) // a temporary folder
}

// withDaemon runs f on a new daemon, and an emptied Redis.
func (r *rig) withDaemon(ctx context.Context, redisURL string, f func(*testbed.Daemon) error) error {
	return r.withSettings(ctx, fmt.Sprintf("url = %q", redisURL), f)
}

// withSettings is withDaemon, with the settings of [redis], and any sections after it.
func (r *rig) withSettings(ctx context.Context, redis string, f func(*testbed.Daemon) error) error {
	if err := r.redis.Client.FlushAll(ctx).Err(); err != nil {
		return err
	}
	d, err := testbed.StartDaemon(ctx, r.binary, fmt.Sprintf(config, redis))
	if err != nil {
		return err
	}
	defer d.Close()
	return f(d)
}

// A load is one run of wrk.
type load struct {
	policy            string
	keys, connections int
	first, cost       int
	batch             int             // checks in each call to /batch; 0 for /check
	released          bool            // each check is followed by the release of its lease
	routed            bool            // each check has a method and a path
	length            time.Duration   // 0 means the rig's
	shards            testbed.Cluster // whose CPU counts, in place of the rig's Redis
}

// A result is what one run measured. Times are in microseconds.
type result struct {
	requests, denied int // a batch counts as its checks, and a check with its release as one
	rate, p50, p99   float64
	redisCPU         float64 // for each request
}

func (r *rig) wrk(ctx context.Context, url string, l load) (res result, err error) {
	if l.shards == nil {
		l.shards = testbed.Cluster{r.redis}
	}
	redisCPU := func() (seconds float64) {
		for _, server := range l.shards {
			seconds += server.Info(ctx, "used_cpu_sys") + server.Info(ctx, "used_cpu_user")
		}
		return seconds
	}
	before := redisCPU()
	if l.length == 0 {
		l.length = r.length
	}
	args := fmt.Sprintf("-t1 -c%d -d%.0fs -s load.lua %s -- %s %d %d %d %t %d %t", l.connections, l.length.Seconds(), url, l.policy, l.keys, l.first, max(1, l.cost), l.routed, l.batch, l.released)
	cmd := exec.CommandContext(ctx, "wrk", strings.Fields(args)...)
	cmd.Dir = r.dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		return res, fmt.Errorf("wrk: %w\n%s", err, out)
	}
	var elapsed, failures float64
	_, line, _ := strings.Cut(string(out), "RESULT ")
	if _, err := fmt.Sscan(line, &res.requests, &elapsed, &res.p50, &res.p99, &res.denied, &failures); err != nil || failures > 0 || res.requests == 0 {
		return res, fmt.Errorf("wrk met errors:\n%s", out)
	}
	res.requests *= max(1, l.batch)
	if l.released {
		res.requests /= 2
	}
	res.rate, res.redisCPU = float64(res.requests)/elapsed*1e6, (redisCPU()-before)*1e6/float64(res.requests)
	return res, nil
}

// A match is the rounds of two sides.
type match struct{ ours, theirs []result }

// alternate runs each side once to warm up, and then in turn.
func (r *rig) alternate(ours, theirs func() (result, error)) (m match, err error) {
	for round := range r.rounds + 1 {
		a, err := ours()
		if err != nil {
			return m, err
		}
		b, err := theirs()
		if err != nil {
			return m, err
		}
		if round > 0 {
			m.ours, m.theirs = append(m.ours, a), append(m.theirs, b)
		}
	}
	return m, nil
}

func (m match) show(figure string, of func(result) float64, unit string, t target) {
	var ours, theirs, ratios []float64
	for i := range m.ours {
		a, b := of(m.ours[i]), of(m.theirs[i])
		ours, theirs, ratios = append(ours, a), append(theirs, b), append(ratios, a/b)
	}
	show(figure, median(ratios), t, fmt.Sprintf("%.1f against %.1f %s", median(ours), median(theirs), unit))
}
