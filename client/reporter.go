package client

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	reportEvery   = 50 * time.Millisecond
	reportTimeout = time.Second
	maxPolicies   = 64 // with this many reports waiting, untagged requests under other policies are left out
)

// A reporter sends one report at a time. It runs only while there is something
// to send or a tagged request is in flight, so it needs no closing.
type reporter struct {
	client   *Client
	compat   *compat
	instance string
	onError  func(error)

	mu        sync.Mutex
	scheduled bool
	waiting   map[string]*report        // by policy
	inFlight  map[string]map[string]int // by policy and route ID; it holds no zeros
}

func newReporter(c *Client, compat *compat, onError func(error)) *reporter {
	host, _ := os.Hostname()
	return &reporter{
		client: c, compat: compat, onError: onError,
		instance: fmt.Sprintf("%.200s-%.8s", host, rand.Text()), // the daemon sums what instances have in flight
		waiting:  map[string]*report{}, inFlight: map[string]map[string]int{},
	}
}

// An admission is a request in flight, until the first call of one of its methods.
// A nil admission stands for a request that is not reported.
type admission struct {
	reporter    *reporter
	policy, tag string
	ended       atomic.Bool
}

func (r *reporter) admit(policy, tag string) *admission {
	if tag != "" {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.count(policy, tag, 1)
		r.schedule()
	}
	return &admission{reporter: r, policy: policy, tag: tag}
}

func (a *admission) answered(took time.Duration, failed bool) {
	a.end(func(r *report) { r.add(a.tag, milliseconds(took), failed) })
}

// cancelled ends a request whose client left while its handler ran.
func (a *admission) cancelled(waited time.Duration) {
	a.end(func(r *report) { r.cancel(cancelled{a.tag, milliseconds(waited), true}) })
}

// withdraw ends a request whose time says nothing about the service.
func (a *admission) withdraw() {
	a.end(func(r *report) { r.cancel(cancelled{Tag: a.tag}) })
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func (a *admission) end(record func(*report)) {
	if a == nil || a.ended.Swap(true) {
		return
	}
	r := a.reporter
	r.mu.Lock()
	defer r.mu.Unlock()
	if a.tag != "" {
		r.count(a.policy, a.tag, -1)
	} else if r.waiting[a.policy] == nil && len(r.waiting) >= maxPolicies {
		return // only a tag shows that the policy is one of the daemon's, and not a client's invention
	}
	record(r.reportFor(a.policy))
	r.schedule()
}

func (r *reporter) count(policy, tag string, change int) {
	id, _, _ := strings.Cut(tag, ".")
	if r.inFlight[policy] == nil {
		r.inFlight[policy] = map[string]int{}
	}
	counts := r.inFlight[policy]
	if counts[id] += change; counts[id] == 0 {
		delete(counts, id)
	}
	if len(counts) == 0 {
		delete(r.inFlight, policy)
	}
}

func (r *reporter) reportFor(policy string) *report {
	if r.waiting[policy] == nil {
		r.waiting[policy] = &report{Policy: policy, Instance: r.instance, Latencies: []float64{}}
	}
	return r.waiting[policy]
}

func (r *reporter) schedule() {
	if !r.scheduled && len(r.waiting)+len(r.inFlight) > 0 {
		r.scheduled = true
		time.AfterFunc(reportEvery, r.send)
	}
}

// take returns the reports that are due. A policy with requests in flight has one even
// if no request has ended, so that the daemon can tell a hung service from a silent one.
func (r *reporter) take() map[string]*report {
	r.mu.Lock()
	defer r.mu.Unlock()
	for policy := range r.inFlight {
		r.reportFor(policy)
	}
	reports := r.waiting
	r.waiting = map[string]*report{}
	for policy, due := range reports {
		due.setInFlight(r.inFlight[policy])
	}
	return reports
}

// send drops a report that fails: stale data would mislead the controller.
func (r *reporter) send() {
	ctx, cancel := context.WithTimeout(context.Background(), reportTimeout)
	defer cancel()
	for _, due := range r.take() {
		err := r.compat.call(func(lacking features) error {
			if lacking&routes != 0 {
				if due.dropRoutes(); due.Requests == 0 {
					return nil
				}
			}
			_, _, err := r.client.post(ctx, "/report", encode(due.body()))
			return err
		})
		if err != nil {
			r.onError(err)
		}
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.scheduled = false
	r.schedule()
}
