package buckets

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

const (
	// batchWeight bounds how long one batch holds Redis. A charge weighs 1,
	// and a sliding log more, by its size.
	batchWeight   = 128
	logUnitWeight = 256
	// maxBatches bounds the batches on their way to one node.
	maxBatches = 128
)

var (
	errBusy    = redisconn.NotRun(errors.New("too many checks are waiting for Redis"))
	errTooLate = redisconn.NotRun(errors.New("no time was left to ask Redis"))
	errTimeout = errors.New("no reply from Redis in time")
)

// A lane gathers the calls to one node. On an idle lane a call leaves at once.
// While a batch is out, calls gather in the next one, which leaves when the
// reply comes, when it is full, or when that reply is overdue.
type lane struct {
	store *Redis
	node  *redisconn.Node

	mu   sync.Mutex
	open *batch // still gathering
	out  int    // batches sent and not yet answered
}

// A batch is one round trip. Callers copy their arguments in and read their
// own part of the reply, so one that gives up shares no memory with it.
type batch struct {
	deadline time.Time
	weight   int64
	calls    []*scriptCall // one for each slot
	overdue  *time.Timer

	once sync.Once
	done chan struct{}
	err  error // of the whole batch; when set, calls must not be read
}

type scriptCall struct {
	redisconn.Call
	slot   int
	names  []byte // of equal length, back to back
	packed []byte
	count  int
}

func (l *lane) do(slot int, op Op, charges []Charge, deadline time.Time) (reply string, skip int, err error) {
	b, call, skip, err := l.join(slot, op, charges, deadline)
	if err != nil {
		return "", 0, err
	}
	if err := b.wait(deadline); err != nil {
		return "", 0, call.Withdraw(err)
	}
	if call.Err != nil {
		return "", 0, call.Err
	}
	reply, err = call.Reply.Text()
	if want := replyHeader + call.count*replyCharge; err == nil && len(reply) != want {
		err = fmt.Errorf("reply of %d bytes from Redis, want %d", len(reply), want)
	}
	return reply, skip, err
}

func (l *lane) join(slot int, op Op, charges []Charge, deadline time.Time) (b *batch, call *scriptCall, skip int, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	timeout := l.store.conn.Timeout()
	if l.open == nil {
		switch {
		case l.out >= maxBatches:
			return nil, nil, 0, errBusy
		case time.Until(deadline) <= 0:
			return nil, nil, 0, errTooLate
		}
		l.open = &batch{deadline: time.Now().Add(timeout), done: make(chan struct{})}
	}
	b = l.open
	call, skip = b.add(l.store.conn.Prefix(), slot, op, charges)
	switch {
	case l.out == 0 || b.weight >= batchWeight:
		l.launch()
	case b.overdue == nil:
		b.overdue = time.AfterFunc(timeout/20, func() { l.hurry(b) })
	}
	return b, call, skip, nil
}

// hurry sends b on another connection if it is still waiting its turn.
func (l *lane) hurry(b *batch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open == b {
		l.launch()
	}
}

// launch sends the open batch, and after it each one that has gathered
// meanwhile. The caller holds l.mu.
func (l *lane) launch() {
	b := l.open
	l.open = nil
	l.out++
	go func() {
		for b != nil {
			l.send(b)
			l.mu.Lock()
			if b, l.open = l.open, nil; b == nil {
				l.out--
			}
			l.mu.Unlock()
		}
	}()
}

func (l *lane) send(b *batch) {
	if b.overdue != nil {
		b.overdue.Stop()
	}
	ctx, cancel := context.WithDeadline(context.Background(), b.deadline)
	defer cancel()
	// Waiters are released on time even where the client overruns its context.
	stop := context.AfterFunc(ctx, func() { b.finish(errTimeout) })
	defer stop()

	calls := make([]*redisconn.Call, len(b.calls))
	for i, c := range b.calls {
		names, size := string(c.names), len(c.names)/c.count
		c.Keys = make([]string, c.count)
		for k := range c.Keys {
			c.Keys[k] = names[k*size : (k+1)*size]
		}
		c.Args = []string{string(c.packed)}
		calls[i] = &c.Call
	}
	start := time.Now()
	l.store.conn.RunOn(ctx, l.node, l.store.script, calls)
	l.store.observe(time.Since(start))
	b.finish(nil)
}

// add appends a call's charges, and returns how many precede them in the reply.
func (b *batch) add(prefix string, slot int, op Op, charges []Charge) (call *scriptCall, skip int) {
	for _, c := range b.calls {
		if c.slot == slot {
			call = c
		}
	}
	if call == nil {
		call = &scriptCall{slot: slot}
		b.calls = append(b.calls, call)
	}
	for i := range charges {
		c := &charges[i]
		call.names = appendName(append(call.names, prefix...), c.Key, c.Limit)
		b.weight++
		if c.Limit.Algorithm == SlidingLog {
			b.weight += c.Limit.Capacity / logUnitWeight
		}
	}
	call.packed = appendCall(call.packed, op, charges)
	skip = call.count
	call.count += len(charges)
	return call, skip
}

func (b *batch) finish(err error) {
	b.once.Do(func() {
		b.err = err
		close(b.done)
	})
}

// wait returns when the batch ends or the deadline passes. Nearly every caller
// can rely on the batch's own deadline, and needs no timer.
func (b *batch) wait(deadline time.Time) error {
	const grace = 2 * time.Millisecond
	if b.deadline.Sub(deadline) <= grace {
		<-b.done
		return b.err
	}
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	select {
	case <-b.done:
		return b.err
	case <-timer.C:
		return errTimeout
	}
}
