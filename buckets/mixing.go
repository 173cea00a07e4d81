package buckets

import (
	"context"
	"errors"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

// In a Cluster, a batch "mixes": its checks share one script call whatever their slots,
// because a call per slot costs a shard three times as much per check. A mixed call cannot
// declare its keys, so Redis does not redirect it. Instead the script turns away a check
// whose keys are on another node, and that check is resent alone.

// mixing is a lane's evidence that its node refuses mixed calls, as do services that hide
// several shards behind one address. The lane's lock guards it.
type mixing struct {
	refusals int // mixed calls that failed, though a check of theirs then ran alone
	since    time.Time
	offUntil time.Time
}

const (
	// A failover or migration that ends between a mixed call and its resend looks like a
	// refusal. Mixing therefore stops, for mixingRest, only after maxRefusals within
	// refusalSpan.
	maxRefusals = 8
	refusalSpan = time.Minute
	mixingRest  = 10 * time.Minute
)

// mixes reports whether the next batch may mix slots. The caller holds l.mu.
func (l *lane) mixes() bool {
	return l.store.conn.CrossSlot() && time.Until(l.mixing.offUntil) <= 0
}

// alone repeats, with its keys declared, a call that was not run as part of mixed.
func (l *lane) alone(call *Call, mixed *scriptCall) (reply string, err error) {
	if time.Until(call.until()) <= 0 {
		return "", redisconn.NotRun(call.lateness())
	}
	var own scriptCall
	own.add(l.store.conn.Prefix(), call)
	ctx, cancel := context.WithDeadline(context.Background(), call.until())
	defer cancel()
	l.store.conn.RunOn(ctx, l.node, l.store.script, []*redisconn.Call{own.seal()})
	if own.Err == nil && !own.Redirected && !mixed.blamed.Swap(true) {
		l.blameMixing(time.Now())
	}
	if own.Err != nil && !call.GiveUp.IsZero() && time.Until(call.GiveUp) <= 0 {
		return "", errors.Join(redisconn.ErrImpatient, own.Err)
	}
	return own.reply(0)
}

func (l *lane) blameMixing(now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := &l.mixing
	if now.Sub(m.since) > refusalSpan {
		m.refusals, m.since = 0, now
	}
	m.refusals++
	if m.refusals == maxRefusals {
		m.offUntil = now.Add(mixingRest)
		l.store.conn.Log().Warn("a Cluster node refuses script calls across slots, so each slot gets its own, at more CPU; set redis.cross_slot = false to stop trying",
			"node", l.node.Name, "next_try", mixingRest)
	}
}
