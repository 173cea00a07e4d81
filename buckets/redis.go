package buckets

import (
	"cmp"
	_ "embed"
	"strings"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

//go:embed apply.lua
var applySource string

// Redis decides charges atomically in Redis, on Redis's clock. Concurrent
// calls share round trips. No call is ever run twice.
type Redis struct {
	conn      *redisconn.Conn
	script    *redisconn.Script
	crossSlot *redisconn.Script // the same, for keys in any of a Cluster node's slots
	observe   func(time.Duration)
	queues    sync.Map // *redisconn.Node to *nodeQueue
}

// NewRedis returns a store on conn that tells observe how long each round
// trip takes.
func NewRedis(conn *redisconn.Conn, observe func(time.Duration)) *Redis {
	crossSlot := strings.Replace(applySource, "#!lua", "#!lua flags=allow-cross-slot-keys", 1)
	return &Redis{conn: conn, script: redisconn.NewScript(applySource), crossSlot: redisconn.NewScript(crossSlot), observe: observe}
}

// Slot returns the key's Cluster slot, or 0 outside a Cluster.
func (r *Redis) Slot(key Key) int {
	if !r.conn.Clustered() {
		return 0
	}
	text := key.text()
	return redisconn.TagSlot(text[:tagLen])
}

// A Call is an operation for Redis. Its keys must share a slot.
type Call struct {
	Op      Op
	Charges []Charge
	// Deadline is when the call counts as failed. It is at most the connection's timeout away.
	Deadline time.Time
	// GiveUp, unless zero, is when the caller stops waiting. The call itself goes on until Deadline.
	GiveUp time.Time
	// Expiry, unless 0, is an instant on Redis's clock after which the call spends nothing and
	// fails. Without it, a Redis that resumes after a stall would charge calls whose callers
	// gave up long ago.
	Expiry int64
	// Now is Redis's time to within a day, for calendar windows; 0 means this machine's.
	Now int64
}

// Apply is [Apply] on the state in Redis, and also returns Redis's time.
func (r *Redis) Apply(call Call) (allowed bool, now int64, err error) {
	jobs := [1]job{{Call: call, slot: r.Slot(call.Charges[0].Key)}}
	r.queue(jobs[0].slot).do(jobs[:])
	return jobs[0].Allowed, jobs[0].At, jobs[0].Err
}

// An Outcome is what [Redis.Apply] returns.
type Outcome struct {
	Allowed bool
	At      int64
	Err     error
}

// ApplyAll is Apply for each call, in as few round trips as it can. Calls on one key are
// decided in order. The calls must share their Deadline and GiveUp.
func (r *Redis) ApplyAll(calls []Call) []Outcome {
	byQueue := map[*nodeQueue][]job{}
	for i, call := range calls {
		slot := r.Slot(call.Charges[0].Key)
		q := r.queue(slot)
		if byQueue[q] == nil {
			byQueue[q] = make([]job, 0, len(calls)-i)
		}
		byQueue[q] = append(byQueue[q], job{Call: call, slot: slot, index: i})
	}
	outcomes, left := make([]Outcome, len(calls)), len(byQueue)
	var asked sync.WaitGroup
	for q, jobs := range byQueue {
		ask := func() {
			q.do(jobs)
			for i := range jobs {
				outcomes[jobs[i].index] = jobs[i].Outcome
			}
		}
		if left--; left > 0 { // concurrently, so that a frozen shard does not use up the other shards' time
			asked.Go(ask)
		} else {
			ask()
		}
	}
	asked.Wait()
	return outcomes
}

func (r *Redis) queue(slot int) *nodeQueue {
	node := r.conn.Node(slot)
	q, ok := r.queues.Load(node)
	if !ok {
		q, _ = r.queues.LoadOrStore(node, &nodeQueue{store: r, node: node})
	}
	return q.(*nodeQueue)
}

// A job is a Call in a nodeQueue, with its outcome.
type job struct {
	Call
	slot, index int
	position    position
	Outcome
}

// read fills in the Outcome from the script's reply, in which skip keys come before the job's.
func (j *job) read(reply string, skip int) {
	j.Allowed, j.At = readReply(reply, skip, j.Op, j.Charges)
	if j.Expiry > 0 && j.At > j.Expiry {
		j.Outcome = Outcome{Err: j.timeoutError()}
	}
}

// timeoutError returns the error for a caller whose time has run out.
func (c *Call) timeoutError() error {
	if c.GiveUp.IsZero() {
		return redisconn.ErrTimeout
	}
	return redisconn.ErrImpatient
}

// until returns when the caller stops waiting.
func (c *Call) until() time.Time { return cmp.Or(c.GiveUp, c.Deadline) }
