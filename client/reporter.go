package client

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

const (
	reportEvery   = 50 * time.Millisecond
	reportTimeout = time.Second
	maxLatencies  = 4096 // in a report; beyond that it holds a fair sample
	maxPolicies   = 64   // that have a report waiting
)

type report struct {
	Policy    string    `json:"policy"`
	Instance  string    `json:"instance,omitempty"`
	Latencies []float64 `json:"latencies_ms"`
	Requests  int       `json:"requests,omitempty"`
	Errors    int       `json:"errors"`
}

func (r *report) add(ms float64, failed bool) {
	r.Requests++
	if failed {
		r.Errors++
	}
	if len(r.Latencies) < maxLatencies {
		r.Latencies = append(r.Latencies, ms)
	} else if i := rand.IntN(r.Requests); i < maxLatencies {
		r.Latencies[i] = ms
	}
}

// A reporter sends one report at a time, and runs only while there is
// something to send, so it needs no closing.
type reporter struct {
	client   *Client
	instance string
	onError  func(error)

	mu        sync.Mutex
	scheduled bool
	waiting   map[string]*report // by policy
}

func (r *reporter) add(policy string, took time.Duration, failed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting[policy] == nil {
		if len(r.waiting) == maxPolicies {
			return
		}
		r.waiting[policy] = &report{Policy: policy, Instance: r.instance}
	}
	r.waiting[policy].add(float64(took.Microseconds())/1000, failed)
	if !r.scheduled {
		r.scheduled = true
		time.AfterFunc(reportEvery, r.send)
	}
}

// send drops a report that fails: old news would mislead the controller.
func (r *reporter) send() {
	r.mu.Lock()
	reports := r.waiting
	r.waiting = map[string]*report{}
	r.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), reportTimeout)
	defer cancel()
	for _, body := range reports {
		if body.Requests == len(body.Latencies) {
			body.Requests = 0 // the first release's daemons refuse the field
		}
		if _, _, err := post(ctx, r.client, "/report", *body); err != nil {
			r.onError(err)
		}
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.scheduled = len(r.waiting) > 0
	if r.scheduled {
		time.AfterFunc(reportEvery, r.send)
	}
}
