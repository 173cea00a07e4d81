// Command demo overloads and slows a small real HTTP service that is protected by
// the Go middleware, real daemons and a real Redis, all on loopback, and shows
// the limits move. It stops by itself.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// The per-key limits alone protect nothing: one key may send the whole capacity.
const config = `
[redis]
url = %q
[targets.api]
latency = { source = "report", percentile = 95, threshold = %q }
errors = { source = "report", threshold = 10 }
[policies.default]
target = "api"
limits = [{ rate = "500/s" }]
[policies.paid]
target = "api"
priority = "high"
limits = [{ rate = "500/s" }]
[policies.free]
target = "api"
priority = "low"
limits = [{ rate = "500/s" }]
`

func main() {
	binary := flag.String("binary", "bin/adaptived", "the path of adaptived")
	name := flag.String("scenario", "tour", "one of "+strings.Join(slices.Sorted(maps.Keys(scenarios)), ", "))
	daemons := flag.Int("daemons", 1, "1 to 5; each gets a third of the traffic of the one before")
	length := flag.Duration("phase", 20*time.Second, "the length of each long phase, from 8s to 5m")
	threshold := flag.Duration("threshold", 100*time.Millisecond, "the threshold for p95 latency")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := errors.New("a flag is out of range; see -help")
	if s, ok := scenarios[*name]; ok && *daemons >= 1 && *daemons <= 5 && *length >= 8*time.Second && *length <= 5*time.Minute {
		err = run(ctx, *binary, s, *daemons, s.phases(*length), *threshold)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, binary string, s scenario, count int, phases []phase, threshold time.Duration) error {
	redis, err := testbed.StartRedis(ctx)
	if err != nil {
		return err
	}
	defer redis.Close()
	var daemons []*testbed.Daemon
	for range count {
		d, err := testbed.StartDaemon(ctx, binary, fmt.Sprintf(config, redis.URL(), threshold))
		if err != nil {
			return err
		}
		defer d.Close()
		daemons = append(daemons, d)
	}
	if err := testbed.AwaitFleet(ctx, daemons); err != nil {
		return err
	}
	first := phases[0].condition
	service, err := traffic.StartService(ctx, first, daemons, "default", "paid", "free")
	if err != nil {
		return err
	}
	defer service.Close()

	fmt.Printf("The service has %d workers and takes %v a request: %.0f requests a second. p95 should stay under %v.\n", first.Workers, first.Work, first.Capacity(), threshold)
	fmt.Printf("Watch it live at %s/\n\n", daemons[0].URL)
	d := &driver{scenario: s, threshold: threshold, capacity: first.Capacity(), service: service, daemon: daemons[0], load: traffic.NewLoad()}
	return d.play(ctx, phases)
}
