// Package chaos runs a configuration's policies on a throwaway fleet, injects Redis
// faults, and checks that the daemons keep the promises in docs/outages.md.
package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// Options say what to run.
type Options struct {
	Config  *config.Config
	Binary  string   // adaptived
	Faults  []string // none means all
	Daemons int
	Outage  time.Duration
	Slack   time.Duration // added to every timed promise
}

// Run injects each fault and prints what happened. It returns an error if a
// promise was broken, and stops all that it started, even if ctx ends early.
func Run(ctx context.Context, o Options, out io.Writer) error {
	if err := o.check(); err != nil {
		return err
	}
	redisconn.RouteLibraryLog(slog.New(slog.DiscardHandler))
	fmt.Fprintf(out, "Starting a throwaway Redis and %d daemons on loopback.\n", o.Daemons)
	f := &fleet{Options: o}
	defer f.close()
	if err := f.start(ctx); err != nil {
		return interrupted(ctx, err)
	}
	var trials []*trial
	for _, fault := range faults {
		if len(o.Faults) > 0 && !slices.Contains(o.Faults, fault.name) {
			continue
		}
		fmt.Fprintf(out, "%s: %s …\n", fault.name, fault.about)
		t, err := f.try(ctx, fault)
		if err != nil {
			return interrupted(ctx, fmt.Errorf("%s: %w", fault.name, err))
		}
		trials = append(trials, t)
	}
	return report(out, trials)
}

func (o *Options) check() error {
	for _, name := range o.Faults {
		if !slices.Contains(Faults(), name) {
			return fmt.Errorf("there is no fault %q; %s", name, config.Suggest(name, Faults()))
		}
	}
	if o.Daemons < 2 || o.Daemons > 8 {
		return errors.New("--daemons must be from 2 to 8")
	}
	if o.Outage < time.Second || o.Outage > time.Minute {
		return errors.New("--outage must be from 1s to 1m")
	}
	return nil
}

func interrupted(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return errors.New("interrupted; everything that was started has been stopped")
	}
	return err
}
