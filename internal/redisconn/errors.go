package redisconn

import (
	"errors"
	"strings"

	"github.com/redis/go-redis/v9"
)

// ErrTimeout is the failure of a call whose caller's time ran out.
var ErrTimeout = errors.New("no reply from Redis in time")

// ErrImpatient is the failure of a call whose caller had to stop waiting before the timeout.
var ErrImpatient = errors.New("the caller had no time for Redis's reply")

// replyWords splits an error reply from Redis. For any other error it gives
// one empty word.
func replyWords(err error) []string {
	if reply, ok := errors.AsType[redis.Error](err); ok {
		return strings.Split(reply.Error(), " ")
	}
	return []string{""}
}

type notRunError struct{ error }

func (e notRunError) Unwrap() error { return e.error }

// NotRun marks err as the failure of a call that was never sent.
func NotRun(err error) error { return notRunError{err} }

// MayHaveRun reports whether a call that failed with err could have changed
// anything in Redis.
func MayHaveRun(err error) bool {
	_, marked := errors.AsType[notRunError](err)
	return !marked && !Refused(err)
}

// Refused reports whether err is Redis's own reply that it did not start a script.
func Refused(err error) bool {
	return replyWords(err)[0] != "" && !strings.Contains(err.Error(), "user_script")
}

type abandonedError struct {
	error
	outcome func() error
}

// Abandoned marks err as the failure of a caller that stopped waiting while its call went on. The
// function outcome waits for the call to end, and returns the call's error.
func Abandoned(err error, outcome func() error) error { return abandonedError{err, outcome} }

func (e abandonedError) Unwrap() error { return e.error }

// IfFailed calls f, later and on another goroutine, if err is [Abandoned] and its call then fails.
func IfFailed(err error, f func(error)) {
	if abandoned, ok := errors.AsType[abandonedError](err); ok {
		go func() {
			if err := abandoned.outcome(); err != nil {
				f(err)
			}
		}()
	}
}

// IfNeverRun is [IfFailed] for a call that ends without having run.
func IfNeverRun(err error, f func()) {
	IfFailed(err, func(err error) {
		if MayHaveRun(err) {
			IfNeverRun(err, f) // the call's own error may be Abandoned too
		} else {
			f()
		}
	})
}

const lacksPermission = "the ACL user lacks a permission"

// Explain puts the likely cause, in an operator's words, before err's text.
func Explain(err error) string {
	text := err.Error()
	for _, known := range [...]struct{ sign, cause string }{
		{"WRONGPASS", "wrong user name or password"},
		{"NOAUTH", "Redis wants a password"},
		{"NOPERM", lacksPermission},
		{"user executing the script", lacksPermission}, // Redis 7.0
		{"ACL failure", lacksPermission},
		{"OOM ", "Redis is out of memory"},
		{"READONLY", "Redis is a read-only replica"},
		{"MOVED", `Redis is a Cluster, which needs mode = "cluster"`},
		{"CROSSSLOT", `Redis is a Cluster, which needs mode = "cluster"`},
		{"near '#'", "Redis is older than 7.0"},
	} {
		if strings.Contains(text, known.sign) {
			return known.cause + ": " + text
		}
	}
	return text
}
