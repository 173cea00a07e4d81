package buckets

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

const (
	// batchWeight bounds how long one batch holds Redis. A charge weighs 1,
	// a cut bucket 2, and a sliding log or a list of leases more, by its size.
	batchWeight     = 128
	logUnitWeight   = 256
	leaseUnitWeight = 1024
	// A batch this heavy is worth a second connection, so that Redis works
	// while the daemon answers the batch before.
	overlapWeight = 32
	// A batch waits for its turn for this share of the timeout at most.
	overdueShare = 20
	// maxBatches bounds the batches on their way to one node.
	maxBatches = 128
	// A Cluster divides a daemon's checks between its nodes, and each round trip costs a node as
	// much as several checks. So after a batch of crowd keys or more, the next one gathers for linger.
	crowd, linger = 4, time.Millisecond
)

var (
	errBusy      = redisconn.NotRun(errors.New("too many checks are waiting for Redis"))
	errTooLate   = redisconn.NotRun(errors.New("no time was left to ask Redis"))
	errElsewhere = redisconn.NotRun(errors.New("the key is served by another node"))
)

// A lane gathers the calls to one node. On an idle lane a call leaves at once.
// While a batch is out, calls gather in the next one, which leaves when the
// last reply comes, when it is large enough, or when that reply is overdue.
type lane struct {
	store  *Redis
	node   *redisconn.Node
	mixing mixing

	mu       sync.Mutex
	open     *batch // still gathering
	out      int    // batches sent and not yet answered
	lastSize int    // of the latest script call: a guess at the next one's
}

// A batch is one round trip. Callers copy their arguments in and read their
// own part of the reply, so one that gives up shares no memory with it.
type batch struct {
	deadline time.Time
	weight   int64
	mixes    bool          // its slots share one call
	calls    []*scriptCall // otherwise one for each slot
	overdue  *time.Timer
	done     chan struct{} // closed when every call has its reply or error
}

// A ticket is a caller's place in a batch.
type ticket struct {
	batch *batch
	call  *scriptCall
	skip  int // keys before the caller's, in the reply
}

// outcome waits for the batch, which ends within the connection's timeout.
func (t ticket) outcome(impatient bool) error {
	<-t.batch.done
	_, err := t.call.reply(t.skip)
	if impatient && t.turnedAway(err) { // a caller who had waited would have tried again
		return redisconn.NotRun(redisconn.ErrImpatient)
	}
	return err
}

// turnedAway reports whether a call that failed with err may yet pass on its own.
func (t ticket) turnedAway(err error) bool {
	return err != nil && t.call.mixed && (errors.Is(err, errElsewhere) || redisconn.Refused(err))
}

// do gives each job its Outcome. Those that do not fit in a batch wait for its reply, which keeps them in order.
func (l *lane) do(jobs []job) {
	for len(jobs) > 0 {
		joined, leads, err := l.join(jobs)
		if err != nil {
			for i := range jobs {
				jobs[i].Err = err
			}
			return
		}
		b := jobs[0].ticket.batch
		if leads {
			l.lead(b, !jobs[0].GiveUp.IsZero())
		}
		ended := b.wait(jobs[0].until())
		for i := range joined {
			l.finish(&jobs[i], ended)
		}
		jobs = jobs[joined:]
	}
}

// lead sends a batch from an idle lane.
func (l *lane) lead(b *batch, impatient bool) {
	if impatient {
		go l.drain(b)
		return
	}
	// On this goroutine: waking another would add a tenth to a lone check.
	l.send(b)
	if l.store.conn.Clustered() { // the next batch may linger, and this caller must not
		go func() { l.drain(l.next()) }()
	} else if next := l.next(); next != nil {
		go l.drain(next)
	}
}

// finish gives a job its Outcome, once its batch has ended or its time is up.
func (l *lane) finish(j *job, ended bool) {
	t, impatient := j.ticket, !j.GiveUp.IsZero()
	if !ended {
		j.Err = redisconn.Abandoned(j.lateness(), func() error { return t.outcome(impatient) })
		return
	}
	reply, err := t.call.reply(t.skip)
	skip := t.skip
	if t.turnedAway(err) {
		reply, err = l.alone(&j.Call, t.call)
		skip = 0
	}
	if j.Err = err; err == nil {
		j.read(reply, skip)
	}
}

// join adds to the open batch as many jobs as it has room for, and at least one. With leads, the caller is to send it.
func (l *lane) join(jobs []job) (joined int, leads bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch deadline := jobs[0].Deadline; {
	case time.Until(deadline) <= 0:
		return 0, false, errTooLate
	case l.open == nil && l.out >= maxBatches:
		return 0, false, errBusy
	case l.open == nil:
		l.open = &batch{deadline: deadline, mixes: l.mixes(), done: make(chan struct{})}
	}
	b := l.open
	for ; joined < len(jobs) && b.weight < batchWeight; joined++ {
		j := &jobs[joined]
		call := l.callFor(j.slot)
		j.ticket = ticket{batch: b, call: call, skip: call.count}
		b.weight += call.add(l.store.conn.Prefix(), &j.Call)
	}
	leads = l.out == 0
	if leads && l.crowded() && b.weight < overlapWeight {
		leads, l.out = false, 1 // so that next, which lingers, has a turn to end
		go func() { l.drain(l.next()) }()
	}
	switch {
	case leads:
		l.take()
	case b.weight >= batchWeight, b.weight >= overlapWeight && l.out == 1:
		go l.drain(l.take())
	case b.overdue == nil:
		// Others will join, so the batch has a whole timeout even if this caller has not.
		timeout := l.store.conn.Timeout()
		b.deadline, b.overdue = time.Now().Add(timeout), time.AfterFunc(timeout/overdueShare, func() { l.hurry(b) })
	}
	return joined, leads, nil
}

// callFor returns the open batch's call for a slot. The caller holds l.mu.
func (l *lane) callFor(slot int) *scriptCall {
	for _, call := range l.open.calls {
		if call.slot == slot || l.open.mixes {
			call.mixed = call.mixed || call.slot != slot
			return call
		}
	}
	call := &scriptCall{slot: slot}
	call.names.Grow(l.lastSize * 40)
	call.packed.Grow(l.lastSize * 64)
	l.open.calls = append(l.open.calls, call)
	return call
}

// take closes the open batch, which the caller must send. It holds l.mu.
func (l *lane) take() *batch {
	b := l.open
	l.open, l.out, l.lastSize = nil, l.out+1, b.calls[0].count
	return b
}

// crowded reports whether the open batch should linger. The caller holds l.mu.
func (l *lane) crowded() bool { return l.lastSize >= crowd && l.store.conn.CrossSlot() }

// hurry sends b on another connection if it is still waiting its turn.
func (l *lane) hurry(b *batch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open == b {
		go l.drain(l.take())
	}
}

// drain sends b, and after it each batch that has gathered meanwhile.
func (l *lane) drain(b *batch) {
	for ; b != nil; b = l.next() {
		l.send(b)
	}
}

// next ends a batch's turn, and returns the one to send now, if any.
func (l *lane) next() *batch {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open != nil && l.crowded() {
		l.mu.Unlock()
		time.Sleep(min(linger, l.store.conn.Timeout()/overdueShare))
		l.mu.Lock()
	}
	l.out--
	// A light batch waits for any that is still out, or two streams of light ones would keep each other going.
	if l.open == nil || l.out > 0 && l.open.weight < overlapWeight {
		return nil
	}
	return l.take()
}

func (l *lane) send(b *batch) {
	defer close(b.done)
	if b.overdue != nil {
		b.overdue.Stop()
	}
	calls := make([]*redisconn.Call, len(b.calls))
	for i, c := range b.calls {
		calls[i] = c.seal()
	}
	ctx, cancel := context.WithDeadline(context.Background(), b.deadline)
	defer cancel()
	script, start := l.store.script, time.Now()
	if b.calls[0].mixed {
		script = l.store.crossSlot
	}
	l.store.conn.RunOn(ctx, l.node, script, calls)
	l.store.observe(time.Since(start))
}

// wait reports whether the batch ended by the deadline. Nearly every caller can
// rely on the batch's own deadline, and needs no timer.
func (b *batch) wait(deadline time.Time) bool {
	const grace = 2 * time.Millisecond
	if b.deadline.Sub(deadline) <= grace {
		<-b.done
		return true
	}
	select {
	case <-b.done:
		return true
	case <-time.After(time.Until(deadline)):
		return false
	}
}
