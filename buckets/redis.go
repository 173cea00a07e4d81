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
	lanes     sync.Map // *redisconn.Node to *lane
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
	// GiveUp, unless zero, is when the caller stops waiting, while the call goes on until Deadline.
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
	slot := r.Slot(call.Charges[0].Key)
	node := r.conn.Node(slot)
	l, ok := r.lanes.Load(node)
	if !ok {
		l, _ = r.lanes.LoadOrStore(node, &lane{store: r, node: node})
	}
	reply, skip, err := l.(*lane).do(slot, &call)
	if err != nil {
		return false, 0, err
	}
	allowed, now = readReply(reply, skip, call.Op, call.Charges)
	if call.Expiry > 0 && now > call.Expiry {
		return false, 0, call.lateness()
	}
	return allowed, now, nil
}

// lateness is the error for a caller whose time has run out.
func (c *Call) lateness() error {
	if c.GiveUp.IsZero() {
		return redisconn.ErrTimeout
	}
	return redisconn.ErrImpatient
}

// until returns when the caller stops waiting.
func (c *Call) until() time.Time { return cmp.Or(c.GiveUp, c.Deadline) }
