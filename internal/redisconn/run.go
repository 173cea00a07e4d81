package redisconn

import (
	"context"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"
)

// Run runs a script on one key, within the connection's timeout.
func (c *Conn) Run(ctx context.Context, s *Script, key string, args ...string) (*redis.Cmd, error) {
	ctx, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	call := Call{Keys: []string{key}, Args: args}
	c.RunOn(ctx, c.Node(KeySlot(key)), s, []*Call{&call})
	if call.Err != nil && s.job != "" {
		c.refusals.note(s.job, s.commands(), call.Err)
	}
	return call.Reply, call.Err
}

// quickTrips round trips are enough to connect, log in and make a call.
const quickTrips = 8

// RunOn sends the calls to node in one round trip, and returns by ctx's deadline.
// It sends one again only when Redis says that it did not run.
//
// go-redis applies the call's deadline to a new connection's handshake, and drops a
// connection that misses it, so on a slow link no handshake would ever finish. Unless the
// node's last round trip was quick, the calls therefore run on a goroutine that can
// outlast the deadline.
func (c *Conn) RunOn(ctx context.Context, node *Node, s *Script, calls []*Call) {
	start := time.Now()
	t := trip{conn: c, node: node, script: s}
	t.deadline, _ = ctx.Deadline()
	if node.quick.Load() {
		t.run(ctx, calls)
	} else {
		t.detach(ctx, calls)
	}
	failed := slices.ContainsFunc(calls, func(call *Call) bool { return call.Err != nil })
	node.quick.Store(!failed && time.Since(start) < c.opts.Timeout/quickTrips)
}

// detach makes the trip on another goroutine, which outlasts ctx for as long as each reply
// comes within the client's read timeout. Calls that have not been sent when ctx ends are
// withdrawn.
func (t trip) detach(ctx context.Context, calls []*Call) {
	copies, done := make([]*Call, len(calls)), make(chan struct{})
	for i, call := range calls {
		copies[i] = &Call{Keys: call.Keys, Args: call.Args}
	}
	if t.conn.spawn(func() { t.run(context.WithoutCancel(ctx), copies); close(done) }) {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
	for i, call := range calls {
		switch made := copies[i]; made.stage.Swap(withdrawn) {
		case ended:
			call.Reply, call.Err, call.Redirected = made.Reply, made.Err, made.Redirected
		case sent:
			call.Err = Abandoned(ErrTimeout, func() error { <-done; return made.Err })
		default:
			call.Err = NotRun(ErrTimeout)
			t.conn.refreshSoon()
		}
	}
}
