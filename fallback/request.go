package fallback

import (
	"time"

	"github.com/adaptived/adaptived/buckets"
)

// A Mode is how a policy answers while Redis is failing.
type Mode uint8

// The modes.
const (
	Local Mode = iota // from this daemon's share of the limit
	Allow
	Deny
)

// String returns the mode's name in a config file.
func (m Mode) String() string { return [...]string{"local", "allow", "deny"}[m] }

// A Source is what decided a request.
type Source uint8

// The sources.
const (
	Redis    Source = iota
	Memory          // no Redis is configured
	Fallback        // Redis is configured and failing
)

// String returns the source's name in answers and metrics.
func (s Source) String() string { return [...]string{"redis", "memory", "fallback"}[s] }

// A Request is a set of charges that pass or fail together, and its outcome.
// It can be used again after Begin.
type Request struct {
	Charges []buckets.Charge
	// GiveUp, if set after Begin, ends the wait for Redis sooner than its timeout. The call
	// goes on, so Redis is charged, and the breaker counts the outcome, as if the caller had
	// waited.
	GiveUp time.Time
	// Lease, if set between Begin and Add, is the lease to take, end or renew. A Take without a
	// lease holds no place in an InFlight limit, and such a limit never denies it.
	Lease buckets.LeaseID

	Allowed bool
	Source  Source

	op    buckets.Op
	start time.Time
	notes []note // one for each charge
}

// A note is what the store keeps beside a charge during a request.
type note struct {
	mode        Mode
	unavailable bool
	entry       *entry // valid only under its shard's lock
	limit       *buckets.Limit
	cost        int64 // as requested; Charge.Cost may temporarily hold the weighted cost
}

// Begin empties the request. Its wait for Redis counts from start.
func (r *Request) Begin(op buckets.Op, start time.Time) {
	*r = Request{Charges: r.Charges[:0], notes: r.notes[:0], op: op, start: start}
}

// Add charges cost to key under each limit. The limits must not change
// afterwards, and all of a key's must be added in a row.
func (r *Request) Add(key buckets.Key, limits []buckets.Limit, cost int64, mode Mode) {
	for i := range limits {
		c := buckets.Charge{Key: key, Limit: &limits[i], Cost: cost}
		if countsLeases(c.Limit) {
			c.Lease, c.Cost = r.Lease, min(cost, int64(r.Lease), 1)
			if r.op == buckets.Peek {
				c.Cost = min(cost, 1)
			}
		}
		r.Charges, r.notes = append(r.Charges, c), append(r.notes, note{mode: mode, limit: c.Limit, cost: c.Cost})
	}
}

// Unavailable reports whether charge i was denied only because its mode is Deny.
func (r *Request) Unavailable(i int) bool { return r.notes[i].unavailable }

// A part is a sequence of a request's charges whose keys are in the same Cluster slot.
type part struct {
	charges []buckets.Charge
	notes   []note
	giveUp  time.Time
}

func (r *Request) part(from, to int) part {
	return part{r.Charges[from:to], r.notes[from:to], r.GiveUp}
}
