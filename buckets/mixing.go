package buckets

import (
	"context"
	"errors"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

// In a Cluster, the checks of a batch share one script call even if their slots differ, because a
// call per slot costs a shard three times as much per check. Such a "mixed" call cannot declare its
// keys, so Redis does not redirect it. Instead, the script skips a check whose keys are on another
// node, and that check is resent alone.

// mixing records the signs that a node refuses mixed calls, as a service that hides several shards
// behind one address does. The nodeQueue's lock guards it.
type mixing struct {
	refusals int // mixed calls that failed, although one of their checks then succeeded alone
	since    time.Time
	offUntil time.Time
}

const (
	// A failover or migration that ends between a mixed call and its resend looks like a
	// refusal. Mixing therefore stops, for mixingPause, only after maxRefusals within
	// refusalSpan.
	maxRefusals = 8
	refusalSpan = time.Minute
	mixingPause = 10 * time.Minute
)

// mixes reports whether the next batch may mix slots. The caller holds q.mu.
func (q *nodeQueue) mixes() bool {
	return q.store.conn.CrossSlot() && time.Until(q.mixing.offUntil) <= 0
}

// resendAlone sends again, with its keys declared, a call that Redis did not run as part of mixed.
func (q *nodeQueue) resendAlone(call *Call, mixed *scriptCall) (reply string, err error) {
	if time.Until(call.until()) <= 0 {
		return "", redisconn.NotRun(call.timeoutError())
	}
	var single scriptCall
	single.add(q.store.conn.Prefix(), call)
	ctx, cancel := context.WithDeadline(context.Background(), call.until())
	defer cancel()
	q.store.conn.RunOn(ctx, q.node, q.store.script, []*redisconn.Call{single.seal()})
	if single.Err == nil && !single.Redirected && !mixed.counted.Swap(true) {
		q.countRefusal(time.Now())
	}
	if single.Err != nil && !call.GiveUp.IsZero() && time.Until(call.GiveUp) <= 0 {
		return "", errors.Join(redisconn.ErrImpatient, single.Err)
	}
	return single.reply(0)
}

func (q *nodeQueue) countRefusal(now time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	m := &q.mixing
	if now.Sub(m.since) > refusalSpan {
		m.refusals, m.since = 0, now
	}
	m.refusals++
	if m.refusals == maxRefusals {
		m.offUntil = now.Add(mixingPause)
		q.store.conn.Log().Warn("a Cluster node refuses script calls across slots, so each slot gets a separate call, which costs more CPU; set redis.cross_slot = false to stop trying",
			"node", q.node.Name, "next_try", mixingPause)
	}
}
