package redisconn

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/redis/go-redis/v9"
)

// A Script is Lua source and its digest.
type Script struct{ source, sha string }

// NewScript returns the script with this source.
func NewScript(source string) *Script {
	return &Script{source: source, sha: redis.NewScript(source).Hash()}
}

// A Call is one run of a script. Its keys share a slot.
type Call struct {
	Keys, Args []string

	Reply *redis.Cmd // valid when Err is nil
	Err   error

	written bool
}

// A tripwire is an argument that notes when its call is written. go-redis has
// no other way to tell a timeout in the handshake from one after sending.
type tripwire struct {
	call *Call
	text string
}

func (t tripwire) MarshalBinary() ([]byte, error) {
	t.call.written = true
	return []byte(t.text), nil
}

// Run runs a script on one key, within the connection's timeout.
func (c *Conn) Run(ctx context.Context, s *Script, key string, args ...string) (*redis.Cmd, error) {
	ctx, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	call := Call{Keys: []string{key}, Args: args}
	c.RunOn(ctx, c.Node(KeySlot(key)), s, []*Call{&call})
	return call.Reply, call.Err
}

// RunOn sends the calls to node in one round trip. It sends one again only
// when Redis says that it did not run.
func (c *Conn) RunOn(ctx context.Context, node *Node, s *Script, calls []*Call) {
	if len(calls) == 1 {
		calls[0].Reply = calls[0].command(ctx, "evalsha", s.sha)
		calls[0].Err = node.client.Process(ctx, calls[0].Reply)
		if op, ok := errors.AsType[*net.OpError](calls[0].Err); ok && op.Op == "write" {
			calls[0].written = false // Redis runs no part of a command
		}
	} else {
		node.pipeline(ctx, calls, "evalsha", s.sha, false)
	}
	for _, call := range calls {
		if call.Err != nil {
			c.resend(ctx, node, s, call)
		}
		if call.Err != nil && !call.written {
			call.Err = NotRun(call.Err)
		}
	}
}

const (
	maxResends = 8
	// A slot in migration refuses calls until their keys are on one side.
	migrationPause = 5 * time.Millisecond
)

func (c *Conn) resend(ctx context.Context, node *Node, s *Script, call *Call) {
	home := node
	for range maxResends {
		refusal, asking := replyWords(call.Err), false
		switch {
		case refusal[0] == "NOSCRIPT":
		case refusal[0] == "TRYAGAIN":
			time.Sleep(migrationPause)
			node = home
		case (refusal[0] == "MOVED" || refusal[0] == "ASK") && len(refusal) == 3 && c.Clustered():
			node, asking = c.nodeAt(resolve(refusal[2], node.Name)), refusal[0] == "ASK"
			c.refreshSoon()
		default:
			if call.Err != nil {
				c.refreshSoon()
			}
			return
		}
		if ctx.Err() != nil {
			return
		}
		// The source goes along, as this node may not have seen the script.
		node.pipeline(ctx, []*Call{call}, "eval", s.source, asking)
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
		if call.Err = call.Reply.Err(); call.Err == nil && call.Reply.Val() == nil {
			call.Err = err // the connection failed before this reply
		}
	}
}

func (call *Call) command(ctx context.Context, verb, script string) *redis.Cmd {
	args := append(make([]any, 0, 3+len(call.Keys)+len(call.Args)), verb, tripwire{call, script}, len(call.Keys))
	for i := range call.Keys {
		args = append(args, &call.Keys[i]) // a pointer is boxed without allocating
	}
	for i := range call.Args {
		args = append(args, &call.Args[i])
	}
	return redis.NewCmd(ctx, args...)
}
