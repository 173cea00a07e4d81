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
	// A phase is measured over its opening, and from settle on.
	opening = 10 * time.Second
	settle  = 6 * time.Second
)

type driver struct {
	scenario
	threshold time.Duration
	capacity  float64 // of the first phase, which loads are shares of
	service   *traffic.Service
	daemon    *testbed.Daemon
	load      *traffic.Load
}

// A played phase has its times.
type played struct {
	phase
	start, end time.Time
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
		all = append(all, played{p, start, time.Now()})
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
	fmt.Fprintf(w, "\nphase\tfrom\tgoodput\tp95\tadmitted\t%s served\n", d.favoured.name)
	for _, p := range all {
		if p.name == calm {
			continue
		}
		d.printSpan(w, p, "its first moment", p.start, p.start.Add(min(opening, p.length)))
		from := settle
		if p.load < 1 { // where a probe has ten seconds
			from = opening
		}
		if p.length > opening {
			d.printSpan(w, p, from.String(), p.start.Add(from), p.end)
		}
	}
	_ = w.Flush() // a broken terminal cannot be told
	fmt.Printf("Served means a success within %v, not counting a wait for a dependency, and goodput is the share\n", 2*d.threshold)
	fmt.Printf("of capacity served. Figures from a phase's first moment cover %v.\n", opening)
}

func (d *driver) printSpan(w *tabwriter.Writer, p played, label string, from, to time.Time) {
	deadline := d.deadline(p.phase)
	answered := d.load.Tally(deadline, traffic.Answered(from, to))
	sent, favoured := d.load.Tally(deadline, traffic.Sent("", from, to)), d.load.Tally(deadline, traffic.Sent(d.favoured.name, from, to))
	fmt.Fprintf(w, "%s\t%s\t%.3f\t%v\t%.1f%%\t%.1f%%\n", p.name, label, float64(answered.InTime)/to.Sub(from).Seconds()/p.condition.Capacity(),
		answered.P95, 100*float64(sent.Admitted)/float64(sent.Requests), 100*float64(favoured.InTime)/float64(favoured.Requests))
}
