package fallback

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

const heartbeatEvery = 500 * time.Millisecond

// heartbeatScript keeps a sorted set of daemons, scored by their last heartbeat. It returns how many
// sent one in the last 3 s, and Redis's time in microseconds.
var heartbeatScript = redisconn.NewScript(`#!lua
local time = redis.call('TIME')
redis.call('ZADD', KEYS[1], time[1] + time[2] / 1e6, ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', time[1] + time[2] / 1e6 - 3)
redis.call('EXPIRE', KEYS[1], 60)
return { redis.call('ZCARD', KEYS[1]), time[1] * 1e6 + time[2] }`).For("counting the fleet")

var leaveScript = redisconn.NewScript(`return redis.call('ZREM', KEYS[1], ARGV[1])`)

// fleetSize is the number of live daemons. It is the largest of the last few counts, because the
// first daemon to reach a recovered Redis counts only itself.
type fleetSize struct {
	size   atomic.Int64
	recent [4]int64
}

func (c *fleetSize) record(count int64) {
	copy(c.recent[1:], c.recent[:])
	c.recent[0] = count
	c.size.Store(slices.Max(c.recent[:]))
}

// Instances returns the number of daemons last known to share this Redis.
func (s *Store) Instances() int { return max(1, int(s.fleet.size.Load())) }

func (s *Store) fleetKey() string { return s.conn.Prefix() + "fleet" }

func (s *Store) heartbeat(ctx context.Context) {
	reply, err := s.conn.Run(ctx, heartbeatScript, s.fleetKey(), s.id)
	if err != nil {
		// The last count stands. The probes report an outage, and the connection reports a refusal.
		return
	}
	if values, err := reply.Int64Slice(); err == nil && len(values) == 2 {
		s.fleet.record(values[0])
		s.skew.Store(values[1] - s.micros(s.now()))
	}
}

func (s *Store) leave(ctx context.Context) {
	_, _ = s.conn.Run(ctx, leaveScript, s.fleetKey(), s.id) // if this fails, the entry expires in 3 s
}
