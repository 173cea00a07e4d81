package main

import (
	"context"
	"fmt"
	"os"
	"sync"
	"text/tabwriter"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

const (
	// Each phase is measured twice: over its opening, and from settle to its end.
	opening = 10 * time.Second
	settle  = 6 * time.Second
)

type driver struct {
	scenario
	threshold time.Duration
	capacity  float64 // of the first phase; every load is a multiple of it
	service   *traffic.Service
	daemon    *testbed.Daemon
	load      *traffic.Load
}

// played is a phase, and when it ran.
type played struct {
	phase
	start time.Time
}

func (d *driver) play(ctx context.Context, phases []phase) error {
	fmt.Printf("%-9s  %8s  %8s  %8s  %8s  %8s  %s\n", "phase", "in time", "denied", "p95", "budget", "limit", "adaptived")
	var all []played
	for _, p := range phases {
		d.service.Set(p.condition)
		start := time.Now()
		during, stop := context.WithTimeout(ctx, p.length)
		var clients sync.WaitGroup
		clients.Go(func() { d.load.Offer(during, d.stream(d.favoured, d.favoured.share), d.stream(d.surge, p.load)) })
		for at := start.Add(time.Second); testbed.Sleep(during, time.Until(at)) == nil; at = at.Add(time.Second) {
			d.printSecond(ctx, p, at)
		}
		clients.Wait()
		stop()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		all = append(all, played{p, start})
	}
	d.load.Close()
	d.printResults(all)
	return nil
}

func (d *driver) stream(g group, share float64) traffic.Stream {
	return traffic.Stream{Name: g.name, URL: d.service.URL + "/" + g.policy, Keys: g.keys, Rate: share * d.capacity}
}

func (d *driver) deadline(p phase) time.Duration { return 2*d.threshold + p.condition.Wait }

func (d *driver) printSecond(ctx context.Context, p phase, end time.Time) {
	status, err := d.daemon.Status(ctx)
	if err != nil {
		return
	}
	t, target, budget := d.load.Tally(d.deadline(p), traffic.Answered(end.Add(-time.Second), end)), status.Targets[0], "-"
	if target.Budget != nil {
		budget = fmt.Sprintf("%.0f/s", *target.Budget)
	}
	for _, policy := range status.Policies {
		if policy.Name == d.surge.policy {
			fmt.Printf("%-9s  %6d/s  %6d/s  %8v  %8s  %6.0f/s  %s\n", p.name, t.InTime, t.Requests-t.Admitted, t.P95, budget, policy.Limits[0].Count, target.Phase)
		}
	}
}

func (d *driver) printResults(all []played) {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\nphase\tspan\tgoodput\tp95\tadmitted\t%s served\n", d.favoured.name)
	for _, p := range all {
		if p.name == calm {
			continue
		}
		d.printSpan(w, p, 0, min(opening, p.length))
		from := settle
		if p.load < 1 { // a degradation: allow the probe ten seconds
			from = opening
		}
		if p.length > opening {
			d.printSpan(w, p, from, p.length)
		}
	}
	_ = w.Flush() // there is nowhere to report a failed write to the terminal
	fmt.Printf("A request is served if it succeeds within %v, plus the wait for a dependency in a phase that has one.\n", 2*d.threshold)
	fmt.Println("Goodput is the requests served, as a share of the phase's capacity.")
}

func (d *driver) printSpan(w *tabwriter.Writer, p played, since, until time.Duration) {
	from, to := p.start.Add(since), p.start.Add(until)
	deadline := d.deadline(p.phase)
	answered := d.load.Tally(deadline, traffic.Answered(from, to))
	sent, favoured := d.load.Tally(deadline, traffic.Sent("", from, to)), d.load.Tally(deadline, traffic.Sent(d.favoured.name, from, to))
	fmt.Fprintf(w, "%s\t%g to %g s\t%.3f\t%v\t%.1f%%\t%.1f%%\n", p.name, since.Seconds(), until.Seconds(), float64(answered.InTime)/to.Sub(from).Seconds()/p.condition.Capacity(),
		answered.P95, 100*float64(sent.Admitted)/float64(sent.Requests), 100*float64(favoured.InTime)/float64(favoured.Requests))
}
