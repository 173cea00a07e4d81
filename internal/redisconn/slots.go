package redisconn

import (
	"context"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	slotCount = 16384
	// refreshPause keeps a failing node from causing a flood of CLUSTER SLOTS.
	refreshPause = 100 * time.Millisecond
)

// KeySlot returns a key's Cluster slot.
func KeySlot(key string) int {
	if _, rest, ok := strings.Cut(key, "{"); ok {
		if tag, _, ok := strings.Cut(rest, "}"); ok && tag != "" {
			key = tag
		}
	}
	return TagSlot([]byte(key))
}

// TagSlot returns the slot of keys with this hash tag: its CRC-16/XMODEM.
func TagSlot(tag []byte) int {
	var crc uint16
	for _, b := range tag {
		crc ^= uint16(b) << 8
		for range 8 {
			crc = crc<<1 ^ (crc>>15)*0x1021
		}
	}
	return int(crc % slotCount)
}

// refreshSoon reloads a Cluster's slot map in the background, unless a reload is already running.
func (c *Conn) refreshSoon() {
	if !c.Clustered() || !c.refreshing.CompareAndSwap(false, true) {
		return
	}
	c.spawn(func() {
		c.Discover(context.Background())
		time.Sleep(refreshPause)
		c.refreshing.Store(false)
	})
}

// Discover loads a Cluster's slot map from the first node that answers, asking one
// more after each timeout. The order is random, so one node with a stale view cannot
// hold the map back.
func (c *Conn) Discover(ctx context.Context) {
	if !c.Clustered() {
		return
	}
	nodes := c.allNodes()
	answers := make(chan *[slotCount]*Node, len(nodes))
	for asked, failed := 0, 0; failed < len(nodes); {
		if asked < len(nodes) {
			n := nodes[asked]
			asked++
			if !c.spawn(func() { answers <- c.askSlots(ctx, n) }) {
				return
			}
		}
		select {
		case slots := <-answers:
			failed++
			if slots != nil {
				c.slots.Store(slots)
				return
			}
		case <-time.After(c.opts.Timeout):
		}
	}
}

// askSlots returns a node's slot map, or nil.
func (c *Conn) askSlots(ctx context.Context, n *Node) *[slotCount]*Node {
	ranges, err := n.client.ClusterSlots(ctx).Result() //nolint:staticcheck // unlike CLUSTER SHARDS, it leaves out failed nodes
	if err != nil {
		c.refusals.note("finding the Cluster's shards", "+cluster|slots", err)
	}
	if len(ranges) == 0 {
		return nil
	}
	return c.slotMap(ranges, n)
}

func (c *Conn) slotMap(ranges []redis.ClusterSlot, from *Node) *[slotCount]*Node {
	var slots [slotCount]*Node
	for _, r := range ranges {
		for i, member := range r.Nodes {
			// Replicas are kept as well: they know the map when masters are gone.
			node := c.nodeAt(resolve(member.Addr, from.Name))
			for slot := max(r.Start, 0); i == 0 && slot <= min(r.End, slotCount-1); slot++ {
				slots[slot] = node
			}
		}
	}
	return &slots
}

func (c *Conn) allNodes() []*Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.nodes))
}

// resolve completes an address given by the node at from. Redis leaves out a
// host that is the node's own, and the brackets of an IPv6 one.
func resolve(addr, from string) string {
	colon := strings.LastIndexByte(addr, ':')
	host, port := strings.Trim(addr[:max(colon, 0)], "[]"), addr[colon+1:]
	if host == "" {
		host, _, _ = net.SplitHostPort(from)
	}
	return net.JoinHostPort(host, port)
}
