package buckets

import (
	_ "embed"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

//go:embed apply.lua
var applySource string

// Redis decides charges atomically in Redis, on Redis's clock. Concurrent
// calls share round trips. No call is ever run twice.
type Redis struct {
	conn    *redisconn.Conn
	script  *redisconn.Script
	observe func(time.Duration)
	lanes   sync.Map // *redisconn.Node to *lane
}

// NewRedis returns a store on conn that tells observe how long each round
// trip takes.
func NewRedis(conn *redisconn.Conn, observe func(time.Duration)) *Redis {
	return &Redis{conn: conn, script: redisconn.NewScript(applySource), observe: observe}
}

// Slot returns the key's Cluster slot, or 0 outside a Cluster.
func (r *Redis) Slot(key Key) int {
	if !r.conn.Clustered() {
		return 0
	}
	text := key.text()
	return redisconn.TagSlot(text[:tagLen])
}

// Apply is [Apply] on the state in Redis, and also returns Redis's time. The
// keys must share a slot. It returns by the deadline, which is at most the
// connection's timeout away.
func (r *Redis) Apply(op Op, charges []Charge, deadline time.Time) (allowed bool, now int64, err error) {
	slot := r.Slot(charges[0].Key)
	node := r.conn.Node(slot)
	l, ok := r.lanes.Load(node)
	if !ok {
		l, _ = r.lanes.LoadOrStore(node, &lane{store: r, node: node})
	}
	reply, skip, err := l.(*lane).do(slot, op, charges, deadline)
	if err != nil {
		return false, 0, err
	}
	allowed, now = readReply(reply, skip, op, charges)
	return allowed, now, nil
}
