package limiter

import (
	"math/rand/v2"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/fallback"
)

// A Reason says why a check was allowed or denied.
type Reason uint8

// The reasons. Those before Limited allow.
const (
	OK Reason = iota
	Exempt
	Shadow
	Limited
	Overload
	CostExceedsLimit
	StoreUnavailable
	Blocked
	reasons
)

// String returns the reason's name in answers and metrics.
func (r Reason) String() string {
	return [...]string{"ok", "exempt", "shadow", "limited", "overload", "cost_exceeds_limit", "store_unavailable", "blocked"}[r]
}

// Allows reports whether a check with this reason may go ahead.
func (r Reason) Allows() bool { return r < Limited }

// overloadRetry is the retry time given to a shed request. There may still be no room by then, but the
// controller will have updated the budget several times.
const overloadRetry = time.Second

// A Decision answers a request. If the request is denied, it describes the denying limit with the
// longest wait. Otherwise it describes the limit that is closest to denying.
type Decision struct {
	Reason Reason
	Source fallback.Source
	*Scaled
	Index int // of the limit described

	Remaining  int64 // 0 in a lockout
	Debt       int64
	Reset      time.Duration // until the whole capacity is free
	Next       time.Duration // until more is available
	RetryAfter time.Duration // 0 if allowed, or if waiting cannot help
	Delay      time.Duration // the longest of any leaky bucket

	fits float64 // how many more such requests the limit has room for
}

// RoundUp counts a wait in whole units, so that waiting that many is always enough.
func RoundUp(wait, unit time.Duration) int64 { return int64((wait + unit - 1) / unit) }

// Limit returns the limit described, as scaled.
func (d *Decision) Limit() *buckets.Limit { return &d.Limits[d.Index] }

// Count adds the decision to its policy's counters.
func (d *Decision) Count() { d.Policy.counts[d.Reason][d.Source].Add(1) }

func (d *Decision) addJitter() {
	if d.RetryAfter > 0 && d.Policy.RetryJitter > 0 {
		d.RetryAfter += rand.N(d.Policy.RetryJitter)
	}
}

// tighter reports whether the answer should describe d rather than other.
func (d *Decision) tighter(other *Decision) bool {
	switch denies := !d.Reason.Allows(); {
	case other.Scaled == nil:
		return true
	case denies == other.Reason.Allows():
		return denies
	case denies:
		return d.RetryAfter > other.RetryAfter
	case d.fits != other.fits:
		return d.fits < other.fits
	}
	return d.Reset > other.Reset
}

// describe reads the store's outcome for a subject whose charges start at first.
func describe(r *fallback.Request, first int, s *subject, denyDebt bool) (d Decision) {
	mode, delay := fallback.Local, time.Duration(0)
	if r.Source == fallback.Fallback {
		mode = s.Policy.OnOutage
	}
	for i := range s.Limits {
		c := &r.Charges[first+i]
		if denyDebt {
			c.Denied = c.Locked > 0 || c.Debt > 0 && mode != fallback.Allow
		}
		if this := describeLimit(r, first+i, s, i); this.tighter(&d) {
			d = this
		}
		delay = max(delay, c.Delay)
	}
	if d.Reason == Limited && s.Policy.CountStatuses != nil && mayBeRefunded(r.Charges[first:first+len(s.Limits)+len(s.Policy.Pending)]) {
		d.Next = min(d.Next, overloadRetry)
		d.RetryAfter = d.Next
	}
	if denyDebt && mode == fallback.Deny {
		d.Reason, d.RetryAfter = StoreUnavailable, overloadRetry
	}
	if r.Allowed {
		d.Delay = delay
	}
	return d
}

// mayBeRefunded reports whether a key has attempts in flight and is not locked out. The cost of such
// an attempt may be refunded at any moment.
func mayBeRefunded(charges []buckets.Charge) (running bool) {
	for i := range charges {
		if charges[i].Locked > 0 {
			return false
		}
		running = running || charges[i].Limit.Algorithm == buckets.InFlight && charges[i].Used > 0
	}
	return running
}

// describeLimit reads the outcome of one charge, which belongs to the subject's limit i.
func describeLimit(r *fallback.Request, charge int, s *subject, i int) Decision {
	c := &r.Charges[charge]
	d := Decision{Source: r.Source, Scaled: s.Scaled, Index: i, Remaining: c.Remaining, Debt: c.Debt, Reset: c.Reset, Next: c.Next}
	if c.Locked > 0 {
		d.Remaining = 0
	}
	d.fits = float64(d.Remaining) / float64(max(1, c.Cost))
	if c.Denied {
		d.Reason, d.RetryAfter = Limited, c.Next
	}
	if r.Unavailable(charge) {
		d.Reason = StoreUnavailable
	}
	return d
}

func overload(s *Scaled, index int) Decision {
	return Decision{Reason: Overload, Scaled: s, Index: index, Reset: overloadRetry, Next: overloadRetry, RetryAfter: overloadRetry}
}

// smallest returns the index of the limit with the smallest capacity. A decision describes that limit
// when the store was not asked.
func (s *Scaled) smallest() (index int) {
	for i := range s.Limits {
		if s.Limits[i].Capacity < s.Limits[index].Capacity {
			index = i
		}
	}
	return index
}
