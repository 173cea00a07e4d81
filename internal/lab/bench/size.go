package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// fill walks all of the load's keys, and returns Redis's bytes for each.
func (r *rig) fill(ctx context.Context, d *testbed.Daemon, l load) (float64, error) {
	// Without the buffers of connections and scripts, which come and go.
	used := func() float64 {
		return r.redis.Info(ctx, "used_memory") - r.redis.Info(ctx, "mem_clients_normal")
	}
	before, keysBefore := used(), r.redis.Client.DBSize(ctx).Val()
	l.length = time.Second
	for range 600 {
		res, err := r.wrk(ctx, d.URL, l)
		if err != nil {
			return 0, err
		}
		l.first += res.requests
		if l.first >= l.keys {
			if err := testbed.Sleep(ctx, 2*time.Second); err != nil { // for Redis to finish rehashing
				return 0, err
			}
			return (used() - before) / float64(r.redis.Client.DBSize(ctx).Val()-keysBefore), nil
		}
	}
	return 0, errors.New("the keys were not filled in ten minutes")
}

func (r *rig) million(ctx context.Context) error {
	return r.withDaemon(ctx, r.redis.URL(), func(d *testbed.Daemon) error {
		many := load{policy: "default", keys: 1_000_000, connections: connections}
		bytes, err := r.fill(ctx, d, many)
		if err != nil {
			return err
		}
		// The smaller side has a Redis and a daemon of its own, and stays within its LRU.
		small := &rig{options: r.options}
		defer small.close()
		if err := small.start(ctx); err != nil {
			return err
		}
		return small.withDaemon(ctx, small.redis.URL(), func(fewer *testbed.Daemon) error {
			m, err := r.alternate(
				func() (result, error) {
					res, err := r.measure(ctx, d, many, fromRedis)
					many.first += res.requests
					return res, err
				},
				func() (result, error) {
					return small.measure(ctx, fewer, load{policy: "default", keys: 100_000, connections: connections}, fromRedis)
				})
			if err == nil {
				m.show("1,000,000 keys: rate / 100,000 keys", rate, perSecond, target{least: 0.8})
				show("1,000,000 keys: Redis bytes a token bucket", bytes, target{most: 150}, "")
			}
			return err
		})
	})
}

func (r *rig) sizes(ctx context.Context) error {
	for _, algorithm := range []string{"token_bucket", "leaky_bucket", "fixed_window", "sliding_window", "sliding_log"} {
		err := r.withDaemon(ctx, r.redis.URL(), func(d *testbed.Daemon) error {
			bytes, err := r.fill(ctx, d, load{policy: algorithm, keys: 125_000, connections: connections, cost: 100})
			if err == nil {
				show("Redis bytes a key, 100 of 100 used: "+algorithm, bytes, target{}, "")
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// soakMemory keeps the default LRU full and evicting, and samples resident memory.
func (r *rig) soakMemory(ctx context.Context) error {
	return r.withDaemon(ctx, r.redis.URL(), func(d *testbed.Daemon) error {
		const samples = 30
		l := load{policy: "default", keys: 1_000_000, connections: connections, length: max(time.Second, r.soak/samples)}
		var resident []float64
		for range samples {
			res, err := r.wrk(ctx, d.URL, l)
			if err != nil {
				return err
			}
			l.first += res.requests
			resident = append(resident, d.Metric(ctx, "process_resident_memory_bytes")/1e6)
		}
		if keys := d.Metric(ctx, "adaptived_fallback_keys"); keys != 100_000 {
			return fmt.Errorf("the LRU holds %.0f keys, and is not full", keys)
		}
		early, late := median(resident[:samples/3]), median(resident[2*samples/3:])
		show(fmt.Sprintf("soak of %v: peak resident MB", r.soak), slices.Max(resident), target{most: 100}, "")
		show("soak: resident, last third / first third", late/early, target{most: 1.05}, fmt.Sprintf("%.1f against %.1f MB", late, early))
		return nil
	})
}
