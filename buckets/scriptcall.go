package buckets

import (
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/adaptived/adaptived/internal/redisconn"
)

// A scriptCall is one run of the script, for any number of callers.
type scriptCall struct {
	redisconn.Call
	slot    int
	mixed   bool            // it has keys of other slots too
	counted atomic.Bool     // its failure has been counted in mixing.refusals
	names   strings.Builder // the key names, all of equal length, back to back
	packed  strings.Builder
	count   int // of keys
}

// add appends one caller's charges, and returns their weight.
func (c *scriptCall) add(prefix string, call *Call) (weight int64) {
	charges := call.Charges
	var scratch [128]byte
	for i := range charges {
		l := charges[i].Limit
		c.names.WriteString(prefix)
		c.names.Write(appendName(scratch[:0], charges[i].Key, l))
		weight++
		if l.Algorithm == SlidingLog {
			weight += max(l.Capacity, min(charges[i].Cost, maxLogCost)) / logUnitWeight
		}
		if l.Algorithm == InFlight {
			weight += (min(l.Capacity, MaxLeases) + int64(len(charges[i].Changes))) / leaseUnitWeight
		}
		if l.BlockFor > 0 {
			c.names.WriteString(prefix)
			c.names.Write(appendLockName(scratch[:0], charges[i].Key, l))
		}
		if charges[i].hasThrottle(call.Op) {
			c.names.WriteString(prefix)
			c.names.Write(appendThrottleName(scratch[:0], charges[i].Key, l))
			weight++
		}
		if l.usualCapacity > 0 {
			c.names.WriteString(prefix)
			c.names.Write(appendShortfallName(scratch[:0], charges[i].Key, l))
			weight++
		}
	}
	c.packed.Write(appendCall(scratch[:0], call))
	c.count += keys(call.Op, charges)
	return weight
}

func (c *scriptCall) seal() *redisconn.Call {
	names, size := c.names.String(), c.names.Len()/c.count
	all := make([]string, c.count+1)
	for k := range c.count {
		all[k] = names[k*size : (k+1)*size]
	}
	all[c.count] = c.packed.String()
	c.Keys, c.Args = all[:c.count], all[c.count:]
	if c.mixed { // Redis refuses declared keys of several slots
		c.Keys, c.Args = nil, all
	}
	return &c.Call
}

// reply returns the script's whole reply, or an error if the script did not run the
// caller's part, which starts after skip keys.
func (c *scriptCall) reply(skip int) (string, error) {
	if c.Err != nil {
		return "", c.Err
	}
	reply, err := c.Reply.Text()
	switch want := replyHeader + c.count*replyCharge; {
	case err != nil:
		return "", err
	case len(reply) != want:
		return "", fmt.Errorf("reply of %d bytes from Redis, want %d", len(reply), want)
	case reply[replyHeader+skip*replyCharge] == elsewhere:
		return "", errElsewhere
	}
	return reply, nil
}
