// Command demo overloads a small real HTTP service that is protected by the Go
// middleware, real daemons and a real Redis, all on loopback, and shows the
// limits move. It stops by itself.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/adaptived/adaptived/internal/testbed"
)

const (
	workers   = 10
	workTime  = 20 * time.Millisecond
	threshold = 100 * time.Millisecond
	overload  = 3
	settle    = 6 * time.Second
)

// The limits are too generous to help: five keys may send five times the capacity.
const config = `
[redis]
url = %q
[targets.api]
latency = { source = "report", percentile = 95, threshold = %q }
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

var scenarios = map[string]scenario{
	"heavy":    {favoured: group{"light keys", "default", 50, 0.1}, surge: group{policy: "default", keys: 5}},
	"priority": {favoured: group{"high priority", "paid", 20, 0.3}, surge: group{policy: "free"}},
}

func main() {
	binary := flag.String("binary", "bin/adaptived", "the daemon")
	name := flag.String("scenario", "heavy", "heavy (five heavy keys beside light ones) or priority (high priority beside a low crowd)")
	daemons := flag.Int("daemons", 1, "1 to 5; each gets a third of the traffic of the one before")
	length := flag.Duration("phase", 20*time.Second, "the length of each overloaded phase, from 8s to 5m")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := errors.New("a flag is out of range; see -help")
	if s, ok := scenarios[*name]; ok && *daemons >= 1 && *daemons <= 5 && *length >= 8*time.Second && *length <= 5*time.Minute {
		err = run(ctx, *binary, s, *daemons, *length)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, binary string, s scenario, count int, length time.Duration) error {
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
	svc, err := startService(ctx, daemons)
	if err != nil {
		return err
	}
	defer svc.close()

	fmt.Printf("The service has %d workers and takes %v a request: %.0f requests a second. p95 should stay under %v.\n", workers, workTime, capacity(workers), threshold)
	fmt.Printf("Watch it live at %s/\n\n", daemons[0].URL)
	d := &driver{scenario: s, service: svc, daemon: daemons[0]}
	return d.play(ctx, []phase{
		{"calm", length / 4, 0.5, workers},
		{"overload", length, overload, workers},
		{"halved", length, overload, workers / 2},
		{"restored", length, overload, workers},
		{"calm", length / 2, 0.5, workers},
	})
}

func capacity(workers int) float64 { return float64(workers) / workTime.Seconds() }
