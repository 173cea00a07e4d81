package buckets

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"math"
	"strconv"
	"time"
)

// This file is the Go side of the formats in apply.lua.

const (
	replyHeader = 8
	replyCharge = 1 + 3*8

	// extended is added to a charge's algorithm byte when the fields of appendExtras follow.
	extended = 128
	// throttled is added too when the fields of appendThrottle follow the extras.
	throttled = 64
	// resized is added too when a surplus comes last.
	resized = 32
	// elsewhere is the script's verdict on a call that it did not run, because another node has its keys.
	elsewhere = 2

	// ttlMargin is added to each TTL, because Redis expires keys in whole milliseconds on a coarser clock.
	ttlMargin = time.Second
)

// appendName appends the part of a Redis key that follows the prefix: "{abc}defghijklmnop". The
// text in braces depends only on key, so all of a key's limits are in one Cluster slot. The
// remaining text depends on both key and limit. With the default prefix the name is 30 bytes long,
// the most that fits in a 32-byte allocation.
func appendName(dst []byte, key Key, l *Limit) []byte {
	for i, b := range l.id {
		key[len(key)-len(l.id)+i] ^= b
	}
	text := key.text()
	dst = append(append(dst, '{'), text[:tagLen]...)
	return append(append(dst, '}'), text[tagLen:]...)
}

const tagLen = 3

func (k Key) text() (text [16]byte) {
	base64.RawURLEncoding.Encode(text[:], k[:])
	return text
}

// appendLockName is appendName for the key that holds a limit's lockout.
func appendLockName(dst []byte, key Key, l *Limit) []byte {
	key[len(key)-1] ^= 0xff
	return appendName(dst, key, l)
}

// appendThrottleName is appendName for the key that holds a bucket's throttle.
func appendThrottleName(dst []byte, key Key, l *Limit) []byte {
	key[len(key)-1] ^= 0x0f
	return appendName(dst, key, l)
}

// appendShortfallName is appendName for the key that holds a shortfall: what a caller-supplied
// token bucket has spent beyond the configured capacity.
func appendShortfallName(dst []byte, key Key, l *Limit) []byte {
	key[len(key)-1] ^= 0xf0
	return appendName(dst, key, l)
}

// hasThrottle reports whether op uses the charge's throttle: under a cut, or to reset it.
func (c *Charge) hasThrottle(op Op) bool {
	return c.Limit.isCut() || (op == Reset || c.Cleared) && c.Limit.Algorithm.IsBucket()
}

// keys returns how many Redis keys the charges use: one each, and one more for each
// lockout, throttle and shortfall. Each key has its own part of the reply.
func keys(op Op, charges []Charge) (n int) {
	for i := range charges {
		n += 1 + int(bit(charges[i].Limit.BlockFor > 0)+bit(charges[i].hasThrottle(op))+bit(charges[i].Limit.usualCapacity > 0))
	}
	return n
}

func appendCall(dst []byte, call *Call) []byte {
	dst = binary.LittleEndian.AppendUint16(append(dst, byte(call.Op)), uint16(keys(call.Op, call.Charges)))
	dst = appendNumbers(dst, float64(call.Expiry))
	for i := range call.Charges {
		c, l := &call.Charges[i], call.Charges[i].Limit
		capacity, count, throttles := l.Capacity, l.Count, c.hasThrottle(call.Op)
		if throttles {
			capacity, count = l.uncutCapacity(), l.uncutCount()
		}
		supplied, leases := l.usualCapacity > 0, l.Algorithm == InFlight
		extras := throttles || supplied || leases || !call.Op.Deniable() || c.Owed > 0 || c.Amends != Amends{} || l.BlockFor > 0 || l.calendar.Unit != 0
		dst = append(dst, byte(l.Algorithm)+extended*bit(extras)+throttled*bit(throttles)+resized*bit(supplied))
		dst = appendNumbers(dst, float64(capacity), count, float64(l.Period.Microseconds()), float64(c.Cost))
		// The TTL is sent as text, which spares Redis formatting a double for each write.
		dst = append(strconv.AppendInt(dst, (l.keep+ttlMargin).Milliseconds(), 10), 0)
		if leases {
			dst = appendLease(dst, c)
		} else if extras {
			dst = appendExtras(dst, c, call)
		}
		if throttles {
			dst = appendThrottle(dst, l)
		}
		if supplied {
			dst = appendNumbers(dst, float64(l.surplus()))
		}
	}
	return dst
}

// appendExtras appends the fields that an ordinary check does not need.
func appendExtras(dst []byte, c *Charge, call *Call) []byte {
	l := c.Limit
	// The script has no calendar, and Now is only an estimate of Redis's clock. The script is
	// therefore given these bounds, and picks the previous, current or next window itself.
	var before, start, end int64
	if l.calendar.Unit != 0 {
		start, end = l.calendar.window(cmp.Or(call.Now, time.Now().UnixMicro()))
		before, _ = l.calendar.window(start - 1)
	}
	configured := l.fullCount // the rate at which a bucket pays a debt
	if !l.Algorithm.IsBucket() {
		configured = float64(l.fullCapacity) // the capacity up to which a window accepts Owed
	}
	dst = append(dst, bit(c.Cleared), bit(c.Firm), bit(c.lenient(call.Op)))
	return appendNumbers(dst, float64(c.Returned), float64(c.Owed), configured,
		float64(l.BlockFor.Microseconds()), float64(c.LockedAt), float64(before), float64(start), float64(end))
}

// appendLease appends the fields that an InFlight limit has in place of extras.
func appendLease(dst []byte, c *Charge) []byte {
	dst = appendNumbers(append(dst, bit(c.Cleared)), float64(c.Lease), float64(len(c.Changes)))
	for _, change := range c.Changes {
		dst = appendNumbers(dst, float64(change.ID), float64(change.At))
	}
	return dst
}

// appendThrottle appends a throttle's size and weight. Without a cut they are 0, and the throttle is only reset.
func appendThrottle(dst []byte, l *Limit) []byte {
	if !l.isCut() {
		return appendNumbers(dst, 0, 0)
	}
	return appendNumbers(dst, float64(l.Capacity), float64(l.weight()))
}

func appendNumbers(dst []byte, numbers ...float64) []byte {
	for _, n := range numbers {
		dst = binary.LittleEndian.AppendUint64(dst, math.Float64bits(n))
	}
	return dst
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// readReply fills in charges from the script's reply, in which skip other keys come first.
func readReply(reply string, skip int, op Op, charges []Charge) (allowed bool, now int64) {
	now, reply = number(reply), reply[replyHeader+skip*replyCharge:]
	allowed = true
	for i := range keys(op, charges) {
		allowed = allowed && reply[i*replyCharge] == 0
	}
	for i := range charges {
		c := &charges[i]
		at, n, extra := number(reply[1:]), number(reply[9:]), number(reply[17:])
		c.Denied, c.State, reply = reply[0] != 0, State{at: at, n: n - c.Limit.surplus(), extra: extra}, reply[replyCharge:]
		if c.Limit.Algorithm == InFlight { // the leases themselves stay in Redis
			c.State = State{}
			c.describeLeases(n)
			continue
		}
		if c.Limit.Algorithm == SlidingLog {
			c.Remaining = max(0, c.Limit.Capacity-n)
			c.State = logSummary(n, n+c.wanted()-c.Limit.Capacity, extra, at)
		}
		if c.Limit.BlockFor > 0 {
			c.State.lockedAt, reply = number(reply[1:]), reply[replyCharge:]
		}
		if c.hasThrottle(op) {
			c.State.cutAt, c.State.extra, reply = number(reply[1:]), number(reply[9:]), reply[replyCharge:]
		}
		if c.Limit.usualCapacity > 0 {
			reply = reply[replyCharge:]
		}
		c.describe(op, allowed, c.State, now)
	}
	return allowed, now
}

func number(s string) int64 {
	return int64(math.Float64frombits(binary.LittleEndian.Uint64([]byte(s[:8]))))
}
