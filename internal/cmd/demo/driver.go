package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/testbed"
)

// maxInFlight bounds the load if the service stops answering.
const maxInFlight = 4000

// A scenario has a steady group to be fair to, and one that brings the load.
type scenario struct{ favoured, surge group }

type group struct {
	name, policy string
	keys         int     // 0 gives each request a new one
	share        float64 // of the whole capacity
}

type phase struct {
	name    string
	length  time.Duration
	load    float64
	workers int
}

// A tally is what the clients saw over some time.
type tally struct {
	latencies        []time.Duration // of admitted requests, from the client
	inTime, denied   int
	favoured, served int
}

func (t *tally) p95() time.Duration {
	if len(t.latencies) == 0 {
		return 0
	}
	slices.Sort(t.latencies)
	return t.latencies[len(t.latencies)*95/100].Round(time.Millisecond)
}

type driver struct {
	scenario
	service *service
	daemon  *testbed.Daemon

	mu              sync.Mutex
	second, settled tally
}

func (d *driver) play(ctx context.Context, phases []phase) error {
	web := &http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: maxInFlight}}
	slots := make(chan struct{}, maxInFlight)
	results := fmt.Sprintf("\nFrom %v into each phase:\n%-9s  %8s  %8s  %s served\n", settle, "phase", "goodput", "p95", d.favoured.name)
	fmt.Printf("%-9s  %8s  %8s  %8s  %8s  %8s  %6s\n", "phase", "in time", "denied", "p95", "budget", "limit", "scale")
	for _, p := range phases {
		d.service.setWorkers(p.workers)
		surge := d.surge
		surge.share = p.load
		during, stop := context.WithTimeout(ctx, p.length)
		var clients sync.WaitGroup
		clients.Go(func() { d.offer(during, web, slots, d.favoured) })
		clients.Go(func() { d.offer(during, web, slots, surge) })
		t, measured := d.watch(during, p)
		clients.Wait()
		stop()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if p.load > 1 {
			goodput := float64(t.inTime) / measured.Seconds() / capacity(p.workers)
			results += fmt.Sprintf("%-9s  %8.3f  %8v  %.1f%%\n", p.name, goodput, t.p95(), 100*float64(t.served)/float64(t.favoured))
		}
	}
	fmt.Printf("%sGoodput is the share of capacity answered within %v.\n", results, 2*threshold)
	return nil
}

// watch prints a line a second, and returns the phase's tally from settle on.
func (d *driver) watch(ctx context.Context, p phase) (settled tally, measured time.Duration) {
	start := time.Now()
	for n := 1; testbed.Sleep(ctx, time.Until(start.Add(time.Duration(n)*time.Second))) == nil; n++ {
		d.mu.Lock()
		second := d.second
		if d.second = (tally{}); time.Duration(n)*time.Second == settle {
			d.settled = tally{}
		}
		d.mu.Unlock()
		d.print(ctx, p, second)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	settled, d.settled = d.settled, tally{}
	return settled, time.Since(start) - settle
}

func (d *driver) print(ctx context.Context, p phase, t tally) {
	status, err := d.daemon.Status(ctx)
	if err != nil {
		return
	}
	budget := "-"
	if b := status.Targets[0].Budget; b != nil {
		budget = fmt.Sprintf("%.0f/s", *b)
	}
	for _, policy := range status.Policies {
		if l := policy.Limits[0]; policy.Name == d.surge.policy {
			fmt.Printf("%-9s  %6d/s  %6d/s  %8v  %8s  %6.0f/s  %6.2f\n", p.name, t.inTime, t.denied, t.p95(), budget, l.Count, l.Count/l.Configured)
		}
	}
}

// offer sends a Poisson stream of requests, without waiting for answers.
func (d *driver) offer(ctx context.Context, web *http.Client, slots chan struct{}, g group) {
	gap := float64(time.Second) / (g.share * capacity(workers))
	for next := time.Now(); testbed.Sleep(ctx, time.Until(next)) == nil; next = next.Add(time.Duration(rand.ExpFloat64() * gap)) {
		key := rand.Int()
		if g.keys > 0 {
			key %= g.keys
		}
		slots <- struct{}{}
		go func() {
			start := time.Now()
			r, _ := testbed.Fetch(context.WithoutCancel(ctx), web, http.MethodGet, d.service.url+"/"+g.policy, "", "X-API-Key", g.name+strconv.Itoa(key))
			d.record(g, r.Status == http.StatusOK, time.Since(start))
			<-slots
		}()
	}
}

func (d *driver) record(g group, served bool, took time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, t := range []*tally{&d.second, &d.settled} {
		if g == d.favoured {
			t.favoured++
		}
		if !served {
			t.denied++
			continue
		}
		t.latencies = append(t.latencies, took)
		if took <= 2*threshold {
			t.inTime++
		}
		if g == d.favoured {
			t.served++
		}
	}
}
