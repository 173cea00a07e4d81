// Command bench measures adaptived with wrk against two yardsticks: a
// plain server (net/http and one EVALSHA a check) and an empty fasthttp handler.
//
// Rounds alternate between the two sides, and each figure is the median of the
// rounds' ratios, so a noisy machine moves both alike. All runs are on loopback
// and end by themselves. It exits with 1 only if an answer was wrong.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/shirou/gopsutil/v3/cpu"
)

type options struct {
	binary   string
	previous string
	rounds   int
	length   time.Duration
	soak     time.Duration
	only     string
}

func main() {
	var o options
	flag.StringVar(&o.binary, "binary", "bin/adaptived", "the daemon")
	flag.StringVar(&o.previous, "previous", "6bfc939", "the commit of the release to compare with")
	flag.IntVar(&o.rounds, "rounds", 5, "rounds for each case")
	flag.DurationVar(&o.length, "length", 3*time.Second, "of one run, in whole seconds")
	flag.DurationVar(&o.soak, "soak", 5*time.Minute, "of the soak")
	flag.StringVar(&o.only, "only", "", "cases to run, with commas: allowed, batch, routes, rules, leases, previous, hot, lone, lists, cluster, grpc, denied, shed, fallback, middleware, million, sizes, soak")
	serve := flag.String("serve", "", "be a yardstick on this address, instead of measuring")
	redisAddr := flag.String("redis", "", "with -serve: be the plain server on this Redis, not the empty handler")
	flag.Parse()

	var err error
	if *serve != "" {
		err = serveYardstick(*serve, *redisAddr)
	} else {
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		err = run(ctx, o)
		stop()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options) error {
	r := &rig{options: o}
	defer r.close()
	if err := r.start(ctx); err != nil {
		return err
	}
	fmt.Printf("%-52s %9s  %-8s  %s\n", "figure", "measured", "target", "medians behind it")
	for _, c := range []struct {
		name string
		run  func(context.Context) error
	}{
		{"allowed", r.allowed}, {"batch", r.batched}, {"routes", r.routes}, {"rules", r.rules}, {"leases", r.leases}, {"previous", r.againstPrevious},
		{"hot", r.hot}, {"lone", r.lone}, {"lists", r.lists}, {"cluster", r.cluster}, {"grpc", r.overGRPC},
		{"denied", r.denied}, {"shed", r.shed}, {"fallback", r.fallback},
		{"middleware", r.middleware},
		{"million", r.million}, {"sizes", r.sizes}, {"soak", r.soakMemory},
	} {
		if o.only != "" && !slices.Contains(strings.Split(o.only, ","), c.name) {
			continue
		}
		start, before := time.Now(), stolen(ctx)
		if err := c.run(ctx); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		if share := (stolen(ctx) - before) / time.Since(start).Seconds(); share >= 0.01 {
			fmt.Printf("  (the host withheld %.0f%% of the CPU)\n", 100*share)
		}
	}
	return nil
}

// stolen returns the seconds for which a virtual machine's host has kept each core waiting, or 0
// if that is unknown.
func stolen(ctx context.Context) float64 {
	total, err := cpu.TimesWithContext(ctx, false)
	if err != nil || len(total) == 0 {
		return 0
	}
	return total[0].Steal / float64(runtime.NumCPU())
}

// A target is a bound on a figure; the zero target is none.
type target struct{ least, most float64 }

func show(figure string, value float64, t target, detail string) {
	bound := ""
	switch {
	case t.least > 0:
		bound = fmt.Sprintf("≥ %g", t.least)
	case t.most > 0:
		bound = fmt.Sprintf("≤ %g", t.most)
	}
	if value < t.least || t.most > 0 && value > t.most {
		detail += "  MISSED"
	}
	fmt.Printf("%-52s %9.2f  %-8s  %s\n", figure, value, bound, detail)
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}
