package client

import (
	"context"
	"math"
	"math/rand/v2"
	"sync"
	"time"
)

const (
	reportEvery   = 50 * time.Millisecond
	reportTimeout = time.Second
	// maxLatencies bounds a report. Beyond it, it holds a fair sample.
	maxLatencies = 4096
)

type report struct {
	Policy    string    `json:"policy"`
	Instance  string    `json:"instance,omitempty"`
	Latencies []float64 `json:"latencies_ms"`
	Errors    int       `json:"errors"`
}

// A reporter sends one report at a time, and runs only while there is
// something to send, so it needs no closing.
type reporter struct {
	client           *Client
	policy, instance string
	onError          func(error)

	mu               sync.Mutex
	scheduled        bool
	latencies        []float64
	requests, failed int
}

func (r *reporter) add(took time.Duration, failed bool) {
	ms := float64(took.Microseconds()) / 1000
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.requests++; failed {
		r.failed++
	}
	if len(r.latencies) < maxLatencies {
		r.latencies = append(r.latencies, ms)
	} else if i := rand.IntN(r.requests); i < maxLatencies {
		r.latencies[i] = ms
	}
	if !r.scheduled {
		r.scheduled = true
		time.AfterFunc(reportEvery, r.send)
	}
}

// send drops a report that fails: old news would mislead the controller.
func (r *reporter) send() {
	r.mu.Lock()
	errors := math.Round(float64(r.failed) * float64(len(r.latencies)) / float64(r.requests))
	body := report{Policy: r.policy, Instance: r.instance, Latencies: r.latencies, Errors: int(errors)}
	r.latencies, r.requests, r.failed = nil, 0, 0
	r.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), reportTimeout)
	defer cancel()
	if _, _, err := post(ctx, r.client, "/report", body); err != nil {
		r.onError(err)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.scheduled = r.requests > 0; r.scheduled {
		time.AfterFunc(reportEvery, r.send)
	}
}
