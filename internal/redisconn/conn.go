// Package redisconn runs Lua scripts on one Redis, a Sentinel set or a
// Cluster, at most once each.
//
// go-redis's Cluster client resends after a timeout, which would charge twice,
// and hides which node failed. So this package keeps the slot map itself, over
// one plain client for each node, and resends only what Redis has refused.
package redisconn

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// format is the version of everything stored, and part of every key.
const format = "1"

// A Conn is a connection to a Redis deployment. It dials when first used.
type Conn struct {
	opts   Options
	prefix string
	ends   endpoints
	first  *Node // the only node, or a Cluster's first seed

	slots      atomic.Pointer[[slotCount]*Node]
	refreshing atomic.Bool
	background sync.WaitGroup
	refusals   refusals

	mu     sync.Mutex
	nodes  map[string]*Node
	closed bool
}

// A Node is a server that can fail independently of the others. Under Sentinel it is
// whichever server is the master.
type Node struct {
	Name   string
	client *redis.Client
	quick  atomic.Bool // its latest round trip succeeded within timeout/quickTrips
}

// Open checks the options and returns a connection.
func Open(o Options, log *slog.Logger) (*Conn, error) {
	ends, err := o.parse()
	if err != nil {
		return nil, fmt.Errorf("redis.url: %w", err)
	}
	if err := ends.tune(o); err != nil {
		return nil, err
	}
	c := &Conn{opts: o, prefix: o.Prefix + ":" + format + ":", ends: ends, nodes: map[string]*Node{}}
	c.refusals.log, c.refusals.byJob = log, map[string]Refusal{}
	if f := ends.failover; f != nil {
		c.first = &Node{Name: f.MasterName, client: redis.NewFailoverClient(f)}
		c.nodes[f.MasterName] = c.first
		return c, nil
	}
	for _, seed := range ends.seeds {
		c.nodeAt(seed)
	}
	c.first = c.nodeAt(ends.seeds[0])
	return c, nil
}

// Prefix starts every key. It ends with the format version and a colon.
func (c *Conn) Prefix() string { return c.prefix }

// Timeout is the longest that a check may wait for Redis.
func (c *Conn) Timeout() time.Duration { return c.opts.Timeout }

// Clustered reports whether keys in one script call must share a slot.
func (c *Conn) Clustered() bool { return c.opts.Mode == Cluster }

// CrossSlot reports whether a script may be tried on undeclared keys in any of its node's slots.
func (c *Conn) CrossSlot() bool { return c.Clustered() && !c.opts.NoCrossSlot }

// Log returns the connection's logger.
func (c *Conn) Log() *slog.Logger { return c.refusals.log }

// Node returns the node that is believed to serve a slot.
func (c *Conn) Node(slot int) *Node {
	if slots := c.slots.Load(); slots != nil && slots[slot] != nil {
		return slots[slot]
	}
	return c.first
}

func (c *Conn) nodeAt(addr string) *Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.nodes[addr]
	if n == nil {
		opts := *c.ends.node
		opts.Addr = addr
		n = &Node{Name: addr, client: redis.NewClient(&opts)}
		c.nodes[addr] = n
		if c.closed {
			_ = n.client.Close() // never used
		}
	}
	return n
}

// spawn runs f in the background, unless the connection is closed.
func (c *Conn) spawn(f func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.background.Go(f)
	}
	return !c.closed
}

// Close ends all connections.
func (c *Conn) Close() {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	for _, n := range c.allNodes() {
		_ = n.client.Close() // nothing is buffered
	}
	c.background.Wait()
}

// RouteLibraryLog sends go-redis's process-wide log, a line for each failed
// dial, to the debug level.
func RouteLibraryLog(log *slog.Logger) { redis.SetLogger(libraryLog{log}) }

type libraryLog struct{ log *slog.Logger }

func (l libraryLog) Printf(ctx context.Context, format string, args ...any) {
	l.log.DebugContext(ctx, "go-redis", "message", fmt.Sprintf(format, args...))
}
