package chaos

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"syscall"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// A fault is one way for Redis to fail. Its play function causes the failure, and returns once
// the daemons can reach Redis again.
type fault struct {
	name, about string
	play        func(ctx context.Context, f *fleet) error

	timeouts  float64 // a stall's length, in Redis timeouts; 0 for a fault that lasts the whole outage
	mild      bool    // a daemon may get through it without its fallback
	harmless  bool    // no daemon should need its fallback
	drops     bool    // the calls that are on their way when it begins are lost
	forgets   bool    // Redis loses its counts
	oneDaemon bool    // only the first daemon is affected
}

var faults = []fault{
	{name: "kill", about: "Redis is killed, and restarts with its data", drops: true, play: restart(false)},
	{name: "freeze", about: "Redis is frozen with SIGSTOP", play: func(ctx context.Context, f *fleet) error {
		return freeze(ctx, f, f.Outage)
	}},
	stall(0.5), stall(1), stall(1.5), stall(2.5), stall(4),
	{name: "restart-empty", about: "Redis is killed, and restarts without its data", drops: true, forgets: true, play: restart(true)},
	{name: "latency", about: "replies take twice the timeout", play: func(ctx context.Context, f *fleet) error {
		return disrupt(ctx, f.proxies, testbed.Fault{Delay: 2 * f.Config.Redis.Timeout}, f.Outage)
	}},
	{name: "slow-link", about: "connections are lost, and from then on a round trip takes over half the timeout", mild: true, drops: true, play: func(_ context.Context, f *fleet) error {
		for _, p := range f.proxies {
			p.Set(testbed.Fault{Delay: f.Config.Redis.Timeout * 55 / 100})
			p.Drop()
		}
		return nil
	}},
	{name: "cut", about: "connections are cut in the middle of a reply", play: func(ctx context.Context, f *fleet) error {
		return disrupt(ctx, f.proxies, testbed.Fault{Cut: true}, f.Outage)
	}},
	{name: "script-flush", about: "Redis keeps forgetting its scripts", harmless: true, play: func(ctx context.Context, f *fleet) error {
		return repeat(f.Outage, func() error {
			if err := f.redis.Client.ScriptFlush(ctx).Err(); err != nil {
				return err
			}
			return testbed.Sleep(ctx, 200*time.Millisecond)
		})
	}},
	{name: "oom", about: "Redis is out of memory", play: func(ctx context.Context, f *fleet) error {
		return between(ctx, f, []any{"config", "set", "maxmemory", 1}, []any{"config", "set", "maxmemory", 0})
	}},
	{name: "read-only", about: "Redis becomes a replica", play: func(ctx context.Context, f *fleet) error {
		nobody := strconv.Itoa(testbed.FreePort(ctx))
		return between(ctx, f, []any{"replicaof", "127.0.0.1", nobody}, []any{"replicaof", "no", "one"})
	}},
	{name: "flap", about: "Redis comes and goes", play: func(ctx context.Context, f *fleet) error {
		return repeat(f.Outage, func() error {
			if err := testbed.Sleep(ctx, 200*time.Millisecond); err != nil {
				return err
			}
			return disrupt(ctx, f.proxies, testbed.Fault{Cut: true}, 300*time.Millisecond)
		})
	}},
	{name: "partition", about: "one daemon is cut off from Redis", oneDaemon: true, play: func(ctx context.Context, f *fleet) error {
		return disrupt(ctx, f.proxies[:1], testbed.Fault{Swallow: true}, f.Outage)
	}},
}

// Faults returns the names that Options take.
func Faults() (names []string) {
	for _, f := range faults {
		names = append(names, f.name)
	}
	return names
}

// length returns how long the fault lasts.
func (t *trial) length() time.Duration {
	return cmp.Or(times(t.timeouts, t.fleet.Config.Redis.Timeout), t.fleet.Outage)
}

func times(n float64, d time.Duration) time.Duration { return time.Duration(n * float64(d)) }

// stall is a freeze that may end before the breakers open.
func stall(timeouts float64) fault {
	return fault{
		name: fmt.Sprint("stall-", timeouts), about: fmt.Sprintf("Redis is frozen for %g times the timeout", timeouts), timeouts: timeouts,
		play: func(ctx context.Context, f *fleet) error {
			return freeze(ctx, f, times(timeouts, f.Config.Redis.Timeout))
		},
	}
}

func freeze(ctx context.Context, f *fleet, length time.Duration) error {
	f.redis.Signal(syscall.SIGSTOP)
	defer f.redis.Signal(syscall.SIGCONT)
	return testbed.Sleep(ctx, length)
}

func restart(empty bool) func(context.Context, *fleet) error {
	return func(ctx context.Context, f *fleet) error {
		f.redis.Kill()
		if err := testbed.Sleep(ctx, f.Outage); err != nil {
			return err
		}
		return f.redis.Restart(ctx, empty)
	}
}

func disrupt(ctx context.Context, proxies []*testbed.Proxy, t testbed.Fault, d time.Duration) error {
	for _, p := range proxies {
		p.Set(t)
		defer p.Set(testbed.Fault{})
	}
	return testbed.Sleep(ctx, d)
}

// between starts an outage with one Redis command, and ends it with another.
func between(ctx context.Context, f *fleet, start, end []any) error {
	if err := f.redis.Client.Do(ctx, start...).Err(); err != nil {
		return err
	}
	if err := testbed.Sleep(ctx, f.Outage); err != nil {
		return err
	}
	return f.redis.Client.Do(ctx, end...).Err()
}

func repeat(d time.Duration, step func() error) (err error) {
	for end := time.Now().Add(d); err == nil && time.Now().Before(end); {
		err = step()
	}
	return err
}
