package redisconn

import (
	"context"
	"errors"
	"net"
	"time"
)

// A trip sends calls to a node, and resends those that the node redirects or asks to have again.
type trip struct {
	conn     *Conn
	node     *Node
	script   *Script
	deadline time.Time // of the caller
}

func (t trip) run(ctx context.Context, calls []*Call) {
	if len(calls) == 1 {
		call := calls[0]
		call.Reply = call.command(ctx, "evalsha", t.script.sha)
		call.Err = t.node.client.Process(ctx, call.Reply)
		if op, ok := errors.AsType[*net.OpError](call.Err); ok && op.Op == "write" {
			call.Err = NotRun(call.Err) // Redis never runs a partly written command
		}
	} else {
		t.node.pipeline(ctx, calls, "evalsha", t.script.sha, false)
	}
	var failed []*Call
	for _, call := range calls {
		if call.Err == nil {
			call.stage.Store(ended)
		} else {
			failed = append(failed, call)
		}
	}
	for _, call := range failed {
		t.resend(ctx, call)
		if call.Err != nil && call.stage.Load() == unsent {
			call.Err = NotRun(call.Err)
		}
		call.stage.Store(ended)
	}
}

const (
	// maxResends bounds the resends in a row, in case nodes that disagree keep redirecting to each other.
	maxResends = 8
	// A slot in migration refuses calls until their keys are on one side.
	migrationPause = 5 * time.Millisecond
)

func (t trip) resend(ctx context.Context, call *Call) {
	node := t.node
	for resends := 0; call.Err != nil && resends < maxResends; resends++ {
		refusal, asking := replyWords(call.Err), false
		switch {
		case refusal[0] == "NOSCRIPT":
		case refusal[0] == "TRYAGAIN" && time.Until(t.deadline) > 2*migrationPause:
			time.Sleep(migrationPause)
			node, resends, call.Redirected = t.node, 0, true
		case (refusal[0] == "MOVED" || refusal[0] == "ASK") && len(refusal) == 3 && t.conn.Clustered():
			node, asking, call.Redirected = t.conn.nodeAt(resolve(refusal[2], node.Name)), refusal[0] == "ASK", true
			t.conn.refreshSoon()
		default:
			t.conn.refreshSoon()
			return
		}
		if ctx.Err() != nil || !call.stage.CompareAndSwap(sent, unsent) {
			return
		}
		// The source goes along, as this node may not have seen the script.
		node.pipeline(ctx, []*Call{call}, "eval", t.script.source, asking)
	}
}

func (n *Node) pipeline(ctx context.Context, calls []*Call, verb, script string, asking bool) {
	pipe := n.client.Pipeline()
	if asking {
		pipe.Do(ctx, "asking")
	}
	for _, call := range calls {
		call.Reply = call.command(ctx, verb, script)
		_ = pipe.Process(ctx, call.Reply) // only queues
	}
	_, err := pipe.Exec(ctx)
	for _, call := range calls {
		call.Err = call.Reply.Err()
		if call.Err == nil && call.Reply.Val() == nil {
			call.Err = err // the connection failed before this reply
		}
	}
}
