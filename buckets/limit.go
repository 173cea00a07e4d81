// Package buckets defines limits and decides charges against them. [Apply] decides in Go and reads
// no clock. [Redis] decides in Redis, with the same arithmetic in Lua.
//
// Instants are Unix microseconds, the finest unit that Lua's doubles hold exactly.
package buckets

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"time"
)

// An Algorithm is a way to count. Its value is part of the stored format.
type Algorithm uint8

// The algorithms.
const (
	TokenBucket Algorithm = iota
	LeakyBucket
	FixedWindow
	SlidingWindow
	SlidingLog
	InFlight // a cap on leases; Period is how long a lease lasts
)

// String returns the algorithm's name in a config file.
func (a Algorithm) String() string {
	return [...]string{"token_bucket", "leaky_bucket", "fixed_window", "sliding_window", "sliding_log", "in_flight"}[a]
}

// IsBucket reports whether a refills continuously and has a burst.
func (a Algorithm) IsBucket() bool { return a <= LeakyBucket }

// The ranges in which the arithmetic is exact and the state is small.
const (
	MaxCapacity    = 1_000_000_000
	MaxLogCapacity = 10_000
	MaxPeriod      = 366 * 24 * time.Hour

	// maxKeep bounds how long state is kept, because a bucket's stored timestamp wraps after 4.4 years.
	maxKeep = 4 * MaxPeriod
)

// A Limit is one rate with one algorithm.
type Limit struct {
	Algorithm Algorithm
	Count     float64 // per Period
	Period    time.Duration
	Capacity  int64 // the most that can be spent at once
	// BlockFor, unless 0, is how long a key that exceeds the limit is locked out.
	BlockFor time.Duration
	// Attempts means that a later Release may refund a Take. A Take then never starts a lockout.
	Attempts bool

	id       [9]byte
	keep     time.Duration // a state unused for this long equals a new one, unless it is in debt
	calendar Calendar
	// These are Count and Capacity as configured. Scaled leaves them unchanged.
	fullCount    float64
	fullCapacity int64
	// usualCapacity is set only in a caller-supplied token bucket. It is the capacity of the
	// configured bucket that this one replaces.
	usualCapacity int64
}

// NewLimit returns a limit. Limits with the same name and algorithm share their stored
// state, which is kept long enough for every scale down to minScale.
func NewLimit(name string, a Algorithm, count float64, period time.Duration, capacity int64, minScale float64) Limit {
	l := Limit{Algorithm: a, Count: count, Period: period, Capacity: capacity, keep: period, fullCount: count, fullCapacity: capacity}
	sum := sha256.Sum256(append([]byte{byte(a)}, name...))
	copy(l.id[:], sum[:])
	switch {
	case a.IsBucket():
		// Scaling does not change the time to fill until the capacity reaches its floor of 1.
		// Below that scale, filling takes longer.
		periods := max(float64(capacity), 1/minScale) / count
		l.keep = time.Duration(min(math.Ceil(periods*float64(period)), float64(maxKeep)))
	case a == SlidingWindow:
		l.keep = 2 * period
	}
	return l
}

// On returns l with its windows following the calendar c. The limit must be a fixed window
// whose period is the nominal length of c's unit.
func (l Limit) On(c Calendar) Limit {
	l.calendar, l.keep = c, c.Unit.Length()+maxOverrun
	return l
}

// Calendar returns the calendar that l's windows follow.
func (l *Limit) Calendar() Calendar { return l.calendar }

// Scaled returns l with its rate and capacity multiplied by scale. The capacity stays at least 1.
// Quota that a scale below 1 withholds from a key is available again at scale 1.
func (l Limit) Scaled(scale float64) Limit {
	const tolerance = 1e-9 // 100 × 0.29 is 28.999… in floating point
	l.Capacity = max(1, int64(float64(l.Capacity)*scale+tolerance))
	if l.Algorithm.IsBucket() {
		l.Count *= scale
	} else {
		l.Count = float64(l.Capacity)
	}
	return l
}

// Rate returns the sustained cost per second.
func (l *Limit) Rate() float64 { return l.Count / l.Period.Seconds() }

// Lapse returns when a cost that was spent at the instant at, within the limit, stops counting.
func (l *Limit) Lapse(at int64) int64 {
	if l.Algorithm == FixedWindow {
		return l.windowEnd(at)
	}
	return at + l.keep.Microseconds()
}

// SharesState reports whether l and other count in the same state for a key.
func (l *Limit) SharesState(other *Limit) bool { return l.id == other.id }

// A Key identifies who is charged. It is 96 bits of a SHA-256 hash, so that raw keys,
// which are often secrets, stay out of the stores.
type Key [12]byte

// NewKey returns the key for raw within a namespace, such as a policy.
func NewKey(namespace string, raw []byte) Key {
	buf := make([]byte, 0, 128)
	buf = binary.AppendUvarint(buf, uint64(len(namespace)))
	buf = append(append(buf, namespace...), raw...)
	sum := sha256.Sum256(buf)
	return Key(sum[:len(Key{})])
}
