package buckets

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

const (
	// batchWeight bounds how long one batch keeps Redis busy. A charge weighs 1, plus 1 for a
	// throttle and 1 for a shortfall. A sliding log or a list of leases weighs more, in proportion
	// to its size.
	batchWeight     = 128
	logUnitWeight   = 256
	leaseUnitWeight = 1024
	// A batch of overlapWeight is worth a second connection, so that Redis can work on it while the
	// daemon answers the checks of the previous batch.
	overlapWeight = 32
	// A batch waits for the previous one for at most timeout/overdueDivisor.
	overdueDivisor = 20
	// maxBatches bounds the batches on their way to one node.
	maxBatches = 128
	// A Cluster divides a daemon's checks between its nodes, and each round trip costs a node as
	// much as several checks. So after a batch of at least lingerKeys keys, the next batch waits for
	// linger to collect more checks.
	lingerKeys, linger = 4, time.Millisecond
)

var (
	errBusy      = redisconn.NotRun(errors.New("too many checks are waiting for Redis"))
	errTooLate   = redisconn.NotRun(errors.New("no time was left to ask Redis"))
	errElsewhere = redisconn.NotRun(errors.New("the key is served by another node"))
)

// A nodeQueue batches the calls to one node. If no batch is in flight, a call is sent at once. Otherwise
// calls collect in the open batch. That batch is sent when the reply to the previous one arrives or
// is overdue, or sooner if the batch is large enough.
type nodeQueue struct {
	store  *Redis
	node   *redisconn.Node
	mixing mixing

	mu       sync.Mutex
	open     *batch // the batch that is collecting calls, or nil
	inFlight int    // batches sent and not yet answered
	lastSize int    // keys in the latest script call, used to size the next one
}

// A batch is one round trip. Callers copy their arguments in and read their own part of the reply,
// so a caller that gives up shares no memory with the batch.
type batch struct {
	deadline time.Time
	weight   int64
	mixes    bool          // all slots share one script call
	calls    []*scriptCall // one for each slot, unless mixes is set
	overdue  *time.Timer
	done     chan struct{} // closed when every call has its reply or error
}

// A position is a caller's place in a batch.
type position struct {
	batch *batch
	call  *scriptCall
	skip  int // keys before the caller's, in the reply
}

// outcome waits for the batch, which ends within the connection's timeout.
func (p position) outcome(impatient bool) error {
	<-p.batch.done
	_, err := p.call.reply(p.skip)
	if impatient && p.worthResending(err) { // a caller that kept waiting would have resent the call alone
		return redisconn.NotRun(redisconn.ErrImpatient)
	}
	return err
}

// worthResending reports whether a call that failed with err as part of a mixed call may succeed alone.
func (p position) worthResending(err error) bool {
	return err != nil && p.call.mixed && (errors.Is(err, errElsewhere) || redisconn.Refused(err))
}

// do runs the jobs and sets each one's Outcome. Jobs that do not fit in a batch wait for that
// batch's reply, so the jobs run in order.
func (q *nodeQueue) do(jobs []job) {
	for len(jobs) > 0 {
		joined, leads, err := q.join(jobs)
		if err != nil {
			for i := range jobs {
				jobs[i].Err = err
			}
			return
		}
		b := jobs[0].position.batch
		if leads {
			q.lead(b, !jobs[0].GiveUp.IsZero())
		}
		ended := b.wait(jobs[0].until())
		for i := range joined {
			q.finish(&jobs[i], ended)
		}
		jobs = jobs[joined:]
	}
}

// lead sends a batch when no other is in flight.
func (q *nodeQueue) lead(b *batch, impatient bool) {
	if impatient {
		go q.drain(b)
		return
	}
	// Send on this goroutine, because waking another would make a lone check a tenth slower.
	q.send(b)
	if q.store.conn.Clustered() { // next may sleep for linger, which must not delay this caller
		go func() { q.drain(q.next()) }()
	} else if next := q.next(); next != nil {
		go q.drain(next)
	}
}

// finish gives a job its Outcome, once its batch has ended or its time is up.
func (q *nodeQueue) finish(j *job, ended bool) {
	p, impatient := j.position, !j.GiveUp.IsZero()
	if !ended {
		j.Err = redisconn.Abandoned(j.timeoutError(), func() error { return p.outcome(impatient) })
		return
	}
	reply, err := p.call.reply(p.skip)
	skip := p.skip
	if p.worthResending(err) {
		reply, err = q.resendAlone(&j.Call, p.call)
		skip = 0
	}
	if j.Err = err; err == nil {
		j.read(reply, skip)
	}
}

// join adds as many jobs to the open batch as fit, and at least one. If leads is true, the caller
// must send the batch.
func (q *nodeQueue) join(jobs []job) (joined int, leads bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch deadline := jobs[0].Deadline; {
	case time.Until(deadline) <= 0:
		return 0, false, errTooLate
	case q.open == nil && q.inFlight >= maxBatches:
		return 0, false, errBusy
	case q.open == nil:
		q.open = &batch{deadline: deadline, mixes: q.mixes(), done: make(chan struct{})}
	}
	b := q.open
	for ; joined < len(jobs) && b.weight < batchWeight; joined++ {
		j := &jobs[joined]
		call := q.callFor(j.slot)
		j.position = position{batch: b, call: call, skip: call.count}
		b.weight += call.add(q.store.conn.Prefix(), &j.Call)
	}
	leads = q.inFlight == 0
	if leads && q.shouldLinger() && b.weight < overlapWeight {
		leads, q.inFlight = false, 1 // pretend that a batch is in flight: next lingers, and then counts it as answered
		go func() { q.drain(q.next()) }()
	}
	switch {
	case leads:
		q.take()
	case b.weight >= batchWeight, b.weight >= overlapWeight && q.inFlight == 1:
		go q.drain(q.take())
	case b.overdue == nil:
		// Other callers will join, so the batch gets a whole timeout even if this caller has less
		// time left.
		timeout := q.store.conn.Timeout()
		b.deadline, b.overdue = time.Now().Add(timeout), time.AfterFunc(timeout/overdueDivisor, func() { q.sendOverdue(b) })
	}
	return joined, leads, nil
}

// callFor returns the open batch's call for a slot. The caller holds q.mu.
func (q *nodeQueue) callFor(slot int) *scriptCall {
	for _, call := range q.open.calls {
		if call.slot == slot || q.open.mixes {
			call.mixed = call.mixed || call.slot != slot
			return call
		}
	}
	call := &scriptCall{slot: slot}
	call.names.Grow(q.lastSize * 40)
	call.packed.Grow(q.lastSize * 64)
	q.open.calls = append(q.open.calls, call)
	return call
}

// take closes the open batch and returns it for the caller to send. The caller holds q.mu.
func (q *nodeQueue) take() *batch {
	b := q.open
	q.open, q.inFlight, q.lastSize = nil, q.inFlight+1, b.calls[0].count
	return b
}

// shouldLinger reports whether the open batch should linger. The caller holds q.mu.
func (q *nodeQueue) shouldLinger() bool { return q.lastSize >= lingerKeys && q.store.conn.CrossSlot() }

// sendOverdue sends b on another connection if it is still waiting its turn.
func (q *nodeQueue) sendOverdue(b *batch) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open == b {
		go q.drain(q.take())
	}
}

// drain sends b, and after it each batch that has gathered meanwhile.
func (q *nodeQueue) drain(b *batch) {
	for ; b != nil; b = q.next() {
		q.send(b)
	}
}

// next counts one batch as answered, and returns the batch to send now, if any.
func (q *nodeQueue) next() *batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open != nil && q.shouldLinger() {
		q.mu.Unlock()
		time.Sleep(min(linger, q.store.conn.Timeout()/overdueDivisor))
		q.mu.Lock()
	}
	q.inFlight--
	// A light batch waits until no other is in flight. Otherwise two streams of light batches would
	// keep each other going.
	if q.open == nil || q.inFlight > 0 && q.open.weight < overlapWeight {
		return nil
	}
	return q.take()
}

func (q *nodeQueue) send(b *batch) {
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
	script, start := q.store.script, time.Now()
	if b.calls[0].mixed {
		script = q.store.crossSlot
	}
	q.store.conn.RunOn(ctx, q.node, script, calls)
	q.store.observe(time.Since(start))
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
