package buckets

import (
	"slices"
	"time"
)

// An InFlight limit counts leases, one for each request that is running. A lease expires one Period
// after it was taken or last renewed, so a lost release does not hold a place forever.
//
// The limit's State is a log, oldest first. Each entry's cost field holds a lease ID.

// MaxLeases bounds the leases of one key. Further leases are not recorded.
const MaxLeases = 10_000

// leaseRetry is the retry time that a full limit gives. It is short, because a place may become
// free at any moment.
const leaseRetry = time.Second

// A LeaseID tells the leases of a key apart. It is from 1 to MaxLeaseID.
type LeaseID int64

// MaxLeaseID is the largest LeaseID.
const MaxLeaseID LeaseID = 1<<48 - 1

// A LeaseChange records that a lease was taken, renewed or ended while this store was unreachable.
// Applying a change twice is harmless.
type LeaseChange struct {
	ID LeaseID
	At int64 // when it was taken or renewed; 0 if it has ended
}

// judgeLease applies the charge's changes, and sets Denied.
func (c *Charge) judgeLease(op Op, now int64) {
	if op == Reset || c.Cleared {
		c.State = State{}
	}
	if len(c.Changes) > 0 {
		log := c.liveLeases(now)
		for _, change := range c.Changes {
			if log = without(log, change.ID); change.At > now-c.Limit.Period.Microseconds() {
				log = with(log, change.ID, min(change.At, now))
			}
		}
		c.State.log = log
	}
	live := c.liveLeases(now)
	switch op {
	case Take, Peek:
		c.Denied = c.Cost > 0 && int64(len(live)) >= c.Limit.Capacity
	case Release, Renew:
		c.Denied = indexOf(live, c.Lease) < 0
	case Refund, Reset, Overdraw:
		c.Denied = false
	}
}

// applyLease takes, renews or ends the charge's lease, and describes the limit.
func (c *Charge) applyLease(op Op, allowed bool, now int64) {
	live := c.liveLeases(now)
	switch {
	case !allowed:
	case op == Take && c.Cost > 0, op == Renew:
		live = with(without(live, c.Lease), c.Lease, now)
		c.State.log = live
	case (op == Release || op == Refund) && indexOf(live, c.Lease) >= 0:
		live = without(live, c.Lease)
		c.State.log = live
	}
	c.describeLeases(int64(len(live)))
}

func (c *Charge) describeLeases(held int64) {
	c.Result = Result{Denied: c.Denied, Remaining: max(0, c.Limit.Capacity-held), Used: held}
	if held > 0 {
		c.Reset, c.Next = c.Limit.Period, min(c.Limit.Period, leaseRetry)
	}
}

func (c *Charge) liveLeases(now int64) []logEntry {
	log := c.State.log
	for len(log) > 0 && log[0].at <= now-c.Limit.Period.Microseconds() {
		log = log[1:]
	}
	return log
}

// newestOtherLease returns the time of the key's newest lease other than c.Lease, or 0 if there is none.
func (c *Charge) newestOtherLease(now int64) int64 {
	for _, r := range slices.Backward(c.liveLeases(now)) {
		if r.cost != int64(c.Lease) {
			return r.at
		}
	}
	return 0
}

func indexOf(log []logEntry, id LeaseID) int {
	return slices.IndexFunc(log, func(r logEntry) bool { return r.cost == int64(id) })
}

// without and with never modify log, because another State may share it.
func without(log []logEntry, id LeaseID) []logEntry {
	if i := indexOf(log, id); i >= 0 {
		return slices.Concat(log[:i], log[i+1:])
	}
	return log
}

func with(log []logEntry, id LeaseID, at int64) []logEntry {
	if id == 0 || len(log) >= MaxLeases {
		return log
	}
	i := len(log)
	for i > 0 && log[i-1].at > at {
		i--
	}
	return slices.Concat(log[:i], []logEntry{{at, int64(id)}}, log[i:])
}

// Newest returns the state of an InFlight limit with only its n newest leases.
func (s State) Newest(n int64) State {
	s.log = s.log[max(0, int64(len(s.log))-n):]
	return s
}
