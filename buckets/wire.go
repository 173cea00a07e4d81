package buckets

import (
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

	// amended is added to the algorithm of a charge whose amends follow it.
	amended = 128
	// elsewhere is the verdict on a call that was not run, as its keys are another node's.
	elsewhere = 2

	// ttlMargin covers TTLs being whole milliseconds on a coarser clock.
	ttlMargin = time.Second
)

// appendName appends the part of a Redis key that follows the prefix:
// "{abc}defghijklmnop". The braces hold a part of the key alone, which puts
// all of its limits in one Cluster slot; the rest has the limit mixed in. With
// the default prefix the whole is 30 bytes, the most for a 32-byte allocation.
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

func appendCall(dst []byte, call *Call) []byte {
	dst = binary.LittleEndian.AppendUint16(append(dst, byte(call.Op)), uint16(len(call.Charges)))
	dst = binary.LittleEndian.AppendUint64(dst, math.Float64bits(float64(call.Expiry)))
	for i := range call.Charges {
		c, l := &call.Charges[i], call.Charges[i].Limit
		hasAmends := c.Amends != Amends{}
		dst = append(dst, byte(l.Algorithm)+amended*bit(hasAmends))
		for _, f := range [...]float64{float64(l.Capacity), l.Count, float64(l.Period.Microseconds()), float64(c.Cost), float64(c.Owed)} {
			dst = binary.LittleEndian.AppendUint64(dst, math.Float64bits(f))
		}
		// As text, which spares Redis formatting a double for each write.
		dst = append(strconv.AppendInt(dst, (l.keep+ttlMargin).Milliseconds(), 10), 0)
		if hasAmends {
			dst = binary.LittleEndian.AppendUint64(append(dst, bit(c.Cleared)), math.Float64bits(float64(c.Returned)))
		}
	}
	return dst
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// readReply fills in charges, which follow skip others in the script's reply.
func readReply(reply string, skip int, op Op, charges []Charge) (allowed bool, now int64) {
	now, reply = number(reply), reply[replyHeader+skip*replyCharge:]
	allowed = true
	for i := range charges {
		charges[i].Denied = reply[i*replyCharge] != 0
		allowed = allowed && !charges[i].Denied
	}
	for i := range charges {
		c, fields := &charges[i], reply[i*replyCharge+1:]
		at, n, extra := number(fields), number(fields[8:]), number(fields[16:])
		c.State = State{at: at, n: n, prev: extra}
		if c.Limit.Algorithm == SlidingLog {
			c.Remaining = max(0, c.Limit.Capacity-n)
			c.State = logSummary(n, n+c.wanted()-c.Limit.Capacity, extra, at)
		}
		c.describe(op, allowed, c.State, now)
	}
	return allowed, now
}

func number(s string) int64 {
	return int64(math.Float64frombits(binary.LittleEndian.Uint64([]byte(s[:8]))))
}
