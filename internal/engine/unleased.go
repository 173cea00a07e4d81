package engine

import (
	"slices"
	"sync/atomic"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/limiter"
)

// NoteUnleased is called for an allowed check when the daemon will not learn how the request ends. If the
// policy depends on that, through in_flight or count_statuses, NoteUnleased counts the check. It logs a
// warning for the first such check of each policy.
func (e *Engine) NoteUnleased(d *limiter.Decision, cause string) {
	if d.Scaled == nil || d.Reason != limiter.OK {
		return
	}
	p := d.Policy
	if p.CountStatuses == nil && !slices.ContainsFunc(p.Limits, func(l config.Limit) bool { return l.CountsLeases() }) {
		return
	}
	if count, _ := e.unleased.LoadOrStore(p.Name, new(atomic.Int64)); count.(*atomic.Int64).Add(1) == 1 {
		e.opts.Log.Warn("the daemon is not told how these requests end, so in_flight is not enforced for them, and count_statuses counts them all; further cases are counted but not logged",
			"policy", p.Name, "cause", cause)
	}
}

// Unleased returns how many of a policy's checks NoteUnleased has counted.
func (e *Engine) Unleased(policy string) int64 {
	if count, ok := e.unleased.Load(policy); ok {
		return count.(*atomic.Int64).Load()
	}
	return 0
}
