package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// againstPrevious compares a check's speed with an earlier release's. It does so from memory too,
// where Redis's work does not hide the daemon's own.
func (r *rig) againstPrevious(ctx context.Context) error {
	binary, err := buildRelease(ctx, r.previous)
	if err != nil {
		return err
	}
	if err := r.bothReleases(ctx, binary, r.redis.URL(), fromRedis); err != nil {
		return err
	}
	return r.bothReleases(ctx, binary, nowhere(ctx), fromFallback)
}

// buildRelease uses the release's own Makefile, so that both daemons have the flags that they ship with.
func buildRelease(ctx context.Context, commit string) (binary string, err error) {
	released := exec.CommandContext(ctx, "scripts/released", commit)
	released.Stderr = os.Stderr
	out, err := released.Output()
	if err != nil {
		return "", fmt.Errorf("scripts/released: %w", err)
	}
	source := strings.TrimSpace(string(out))
	if out, err := exec.CommandContext(ctx, "make", "-C", source, "build").CombinedOutput(); err != nil {
		return "", fmt.Errorf("make: %w\n%s", err, out)
	}
	return filepath.Join(source, "bin", "adaptived"), nil
}

func (r *rig) bothReleases(ctx context.Context, binary, redisURL string, want outcome) error {
	return r.withDaemon(ctx, redisURL, func(d *testbed.Daemon) error {
		previous, err := testbed.StartDaemon(ctx, binary, fmt.Sprintf(config, fmt.Sprintf("url = %q", redisURL)))
		if err != nil {
			return err
		}
		defer previous.Close()
		plain := load{policy: "default", keys: 10_000, connections: connections}
		routed := plain
		routed.routed = true
		for _, c := range []struct {
			name string
			ours load
		}{{"no path", plain}, {"a path", routed}} {
			m, err := r.alternate(
				func() (result, error) { return r.measure(ctx, d, c.ours, want) },
				func() (result, error) { return r.measure(ctx, previous, plain, want) }) // it may refuse a path
			if err != nil {
				return err
			}
			m.show(fmt.Sprintf("from %s, with %s: rate / %s", want.source, c.name, r.previous), rate, perSecond, target{least: 0.9})
		}
		return nil
	})
}
