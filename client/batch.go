package client

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// These bound one batch. The daemon accepts a body of up to 1 MiB.
const (
	maxBatch      = 256
	maxBatchBytes = 512 << 10
)

// A batcher combines the middlewares' checks and releases that are ready at the same moment into one
// call. The first of them yields the processor once, and then sends all that have joined it, so
// nothing waits for a timer or for another call. If nothing else is in flight, a check is sent at
// once.
type batcher struct {
	client  *Client
	active  atomic.Int64              // checks and releases under way
	refused atomic.Pointer[time.Time] // when the daemon last refused a batch

	mu   sync.Mutex
	open *batch // nil if there is none to join
}

type batch struct {
	checks, releases [][]byte // JSON
	size             int      // in bytes

	done    chan struct{} // closed once the fields below are set
	sent    bool          // if false, nothing was charged, and each part must be sent separately
	answers []batchAnswer
	err     error
}

type batchAnswer struct {
	answer
	Status  int               `json:"status"`
	Headers map[string]string `json:"headers"`
	Code    string            `json:"error"`
	Message string            `json:"message"`
}

func (b *batcher) check(ctx context.Context, body []byte) (Decision, error) {
	b.active.Add(1)
	defer b.active.Add(-1)
	var i int
	shared := b.join(len(body), func(to *batch) { i, to.checks = len(to.checks), append(to.checks, body) })
	switch {
	case shared == nil:
		d, err := b.client.decide(ctx, "/check", body)
		b.client.breaker.record(err, time.Now())
		return d, err
	case shared.err != nil:
		return Decision{}, shared.err
	}
	a := &shared.answers[i]
	if a.Code != "" {
		return Decision{}, &Error{Status: a.Status, Code: a.Code, Message: a.Message}
	}
	header := make(http.Header, len(a.Headers))
	for name, value := range a.Headers {
		header.Set(name, value)
	}
	return a.decision(header)
}

func (b *batcher) release(lease string, status int) error {
	b.active.Add(1)
	defer b.active.Add(-1)
	body := encode(leaseCall{lease, status})
	if shared := b.join(len(body), func(to *batch) { to.releases = append(to.releases, body) }); shared != nil {
		return shared.err
	}
	return b.client.Release(context.Background(), lease, status)
}

// join adds a check or release to a batch, and returns the batch once it has been answered. It returns
// nil if the caller must send its part separately.
func (b *batcher) join(size int, add func(to *batch)) *batch {
	if b.active.Load() == 1 || refusedRecently(b.refused.Load()) {
		return nil
	}
	b.mu.Lock()
	first := b.open == nil || b.open.parts() == maxBatch || b.open.size+size > maxBatchBytes
	if first {
		b.open = &batch{done: make(chan struct{})}
	}
	shared := b.open
	shared.size += size
	add(shared)
	b.mu.Unlock()

	if first {
		b.lead(shared)
	}
	if <-shared.done; !shared.sent {
		return nil
	}
	return shared
}

func (b *batch) parts() int { return len(b.checks) + len(b.releases) }

func (b *batcher) lead(shared *batch) {
	defer close(shared.done)
	runtime.Gosched()
	b.mu.Lock()
	if b.open == shared {
		b.open = nil
	}
	b.mu.Unlock()
	if shared.parts() == 1 {
		return
	}
	shared.answers, shared.err = b.send(shared)
	if refusal(shared.err) != nil { // by an older daemon, or by a proxy that knows only the older paths
		b.refused.Store(new(time.Now()))
		return
	}
	shared.sent = true
	b.client.breaker.record(shared.err, time.Now()) // once for the whole batch, so that one lost call cannot open the breaker
}

func (b *batcher) send(shared *batch) ([]batchAnswer, error) {
	comma := []byte(",")
	body := fmt.Appendf(nil, `{"checks":[%s]`, bytes.Join(shared.checks, comma))
	if len(shared.releases) > 0 { // the daemon reads a batch without them fastest
		body = fmt.Appendf(body, `,"releases":[%s]`, bytes.Join(shared.releases, comma))
	}
	body = append(body, '}')
	_, text, err := b.client.postInTime(context.Background(), "/batch", body)
	if err != nil {
		return nil, err
	}
	var reply struct {
		Answers []batchAnswer `json:"answers"`
	}
	if json.Unmarshal(text, &reply) != nil || len(reply.Answers) != len(shared.checks) {
		return nil, errNoDecision
	}
	return reply.Answers, nil
}
