package redisconn

import (
	"context"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A Script is Lua source and its digest.
type Script struct {
	source, sha string
	job         string // what it is for, if a refusal is to be reported
}

// NewScript returns the script with this source.
func NewScript(source string) *Script {
	return &Script{source: source, sha: redis.NewScript(source).Hash()}
}

// For names the script's job, such as "counting the fleet", so that [Conn.Run]
// reports it when Redis refuses the script.
func (s *Script) For(job string) *Script { return &Script{s.source, s.sha, job} }

// A Call is one run of a script. Its keys share a slot.
type Call struct {
	Keys, Args []string

	Reply      *redis.Cmd // valid when Err is nil
	Err        error
	Redirected bool // the node sent it on to another

	stage atomic.Int32
}

// These are the stages of a call. The goroutine that sends a call and a caller that gives
// up on it use them to agree on whether Redis may have run it.
const (
	unsent int32 = iota // or sent and refused
	sent
	ended
	withdrawn
)

// A sendMarker is the argument that names the script. It marks its call as sent when go-redis writes
// it, because go-redis has no other way to tell a timeout in the handshake from one after sending.
type sendMarker struct {
	call   *Call
	script string
}

func (t sendMarker) MarshalBinary() ([]byte, error) {
	if !t.call.stage.CompareAndSwap(unsent, sent) {
		// The call was withdrawn. An empty script does nothing, whereas an error would close the connection.
		return nil, nil
	}
	return []byte(t.script), nil
}

func (call *Call) command(ctx context.Context, verb, script string) *redis.Cmd {
	args := append(make([]any, 0, 3+len(call.Keys)+len(call.Args)), verb, sendMarker{call, script}, len(call.Keys))
	for i := range call.Keys {
		args = append(args, &call.Keys[i]) // a pointer is boxed without allocating
	}
	for i := range call.Args {
		args = append(args, &call.Args[i])
	}
	return redis.NewCmd(ctx, args...)
}
