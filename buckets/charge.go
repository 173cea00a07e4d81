package buckets

import "time"

// An Op is what to do with a set of charges.
type Op uint8

// The operations. The script knows them by value.
const (
	Take     Op = iota // spend every cost, or none
	Peek               // answer as Take would, and spend nothing
	Refund             // give the costs back, never past capacity
	Reset              // forget the state
	Overdraw           // record costs that are already spent, past the limits too
	// Release ends the lease of its first charge, and refunds the other charges. A charge with a
	// cost of 0 stands for a failed attempt, which stays counted and may start a lockout. If the
	// lease is not held, Release does nothing.
	Release
	Renew // restart the lifetime of its only charge's lease, if that lease is held
)

// Deniable reports whether a limit can deny op.
func (op Op) Deniable() bool { return op == Take || op == Peek }

// A Charge is a cost to one key under one limit. No two charges of one call may have the
// same key and limit.
type Charge struct {
	Key     Key
	Limit   *Limit
	Cost    int64 // at most Limit.Capacity, for Take and Peek
	Owed    int64 // spent without this store; taken before Cost, as far as it fits without a cut
	Firm    bool  // take all of Owed, even past the limit
	Amends        // made without this store; applied before Owed
	Lenient bool  // exceeding the limit starts no lockout

	// These fields are for an InFlight limit, in which any Cost above 0 takes one place.
	Lease   LeaseID       // to take, end or renew; 0 for none
	Changes []LeaseChange // applied first, in order

	State State // Apply reads it as the state before the call; both stores set it to the state after
	Result
}

// Amends are changes that were made while the store was unreachable. A reset (Cleared) is applied
// first, and then a refund (Returned) and a lockout (LockedAt).
type Amends struct {
	Cleared  bool
	Returned int64
	LockedAt int64 // an instant, or 0
}

// A Result describes one limit after an operation.
type Result struct {
	Denied    bool // this limit has no room for the cost, or has locked the key out
	Remaining int64
	Used      int64         // all the cost that still counts, with the debt
	Debt      int64         // cost beyond the limit
	Locked    time.Duration // until the lockout ends
	Reset     time.Duration // until the whole capacity is free
	Next      time.Duration // until the cost fits if Denied, else until Remaining grows
	Delay     time.Duration // a leaky bucket's wait for its turn
}
