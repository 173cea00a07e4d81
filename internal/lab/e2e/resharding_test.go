package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A crowd checks many keys without a pause, and counts what each is admitted. Every
// key has two limits, so a migration can leave them on different nodes.
type crowd struct {
	fleet    []daemon
	admitted [48]atomic.Int64
	rounds   atomic.Int64
	stop     func()
}

const largeQuota = 100_000

var crowdPolicy = fmt.Sprintf("policies.p.limits = [{ rate = '%d/366d', algorithm = 'sliding_window' }, { rate = '%d/365d' }]\n", largeQuota, 2*largeQuota)

func startCrowd(t *testing.T, fleet []daemon) *crowd {
	c := &crowd{fleet: fleet}
	c.stop = keepDoing(t, func() {
		var clients sync.WaitGroup
		for key := range c.admitted {
			clients.Go(func() {
				c.admitted[key].Add(hammer(t, fleet, 1, 4, func(int) string { return fmt.Sprintf(`{"key":%d,"policy":"p"}`, key) }))
			})
		}
		clients.Wait()
		c.rounds.Add(1)
	})
	return c
}

func (c *crowd) goOn(t *testing.T) {
	t.Helper()
	from := c.rounds.Load()
	testkit.Eventually(t, "the load goes on", func() bool { return c.rounds.Load() > from+2 })
}

// uncharged ends the load, and returns the least and most that a key was admitted beyond its charge.
func (c *crowd) uncharged(t *testing.T) (least, most int64) {
	t.Helper()
	c.goOn(t)
	for _, d := range c.fleet {
		d.awaitSource("redis")
	}
	c.goOn(t) // each key's next check sends its debt to Redis
	c.stop()
	for key := range c.admitted {
		r := c.fleet[0].peek("p", strconv.Itoa(key))
		testkit.Equal(t, "source", r.Source, "redis")
		gap := c.admitted[key].Load() - (largeQuota - r.Remaining)
		least, most = min(least, gap), max(most, gap)
	}
	return least, most
}

// moveSlots gives another node every slot in which a node has keys, as redis-cli does, but one key at a time.
func (c *cluster) moveSlots(from, to int) (moved int) {
	ctx, slots := c.t.Context(), map[int64]bool{}
	for _, name := range c.nodes[from].Client.Keys(ctx, "*").Val() {
		slots[c.nodes[from].Client.ClusterKeySlot(ctx, name).Val()] = true
	}
	for slot := range slots {
		c.do(to, "cluster", "setslot", slot, "importing", c.id(from))
		c.do(from, "cluster", "setslot", slot, "migrating", c.id(to))
		next := func() []string { return c.nodes[from].Client.ClusterGetKeysInSlot(ctx, int(slot), 1).Val() }
		for names := next(); len(names) > 0; names = next() {
			c.do(from, "migrate", "127.0.0.1", strconv.Itoa(c.nodes[to].Port), names[0], 0, 60_000)
		}
		c.do(to, "cluster", "setslot", slot, "node", c.id(to))
		c.do(from, "cluster", "setslot", slot, "node", c.id(to))
	}
	return len(slots)
}

// This is not parallel: its load keeps the cores busy, which would slow the other tests.
func TestClusterChangesUnderLoad(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*cluster, *crowd)
		lost   int64 // the most that a key may go uncharged
	}{
		"a resharding": {change: func(c *cluster, load *crowd) {
			testkit.Between(c.t, "slots moved", c.moveSlots(1, 2), 5, 50)
			load.goOn(c.t)
			testkit.Between(c.t, "slots moved on", c.moveSlots(2, 0), 10, 50)
		}},
		"a planned failover": {change: func(c *cluster, _ *crowd) {
			for _, voter := range c.nodes[:3] {
				testkit.Eventually(c.t, "the masters know the replica", func() bool { return strings.Contains(voter.Client.ClusterNodes(c.t.Context()).Val(), "slave") })
			}
			var asked time.Time
			testkit.Eventually(c.t, "the replica is the master", func() bool {
				if time.Since(asked) > 10*time.Second { // Redis gives an attempt up after 5 s
					c.do(3, "cluster", "failover")
					asked = time.Now()
				}
				return strings.Contains(c.nodes[3].Client.Info(c.t.Context(), "replication").Val(), "role:master")
			})
		}},
		// Each key has one check in flight, and a write or two may not have reached the replica.
		"a master's death": {lost: 3, change: func(c *cluster, load *crowd) {
			// A new replica can wait a second for its first write.
			written := c.nodes[0].Info(c.t.Context(), "master_repl_offset")
			testkit.Eventually(c.t, "the replica keeps up", func() bool { return c.nodes[3].Info(c.t.Context(), "slave_repl_offset") >= written })
			c.nodes[0].Kill()
			load.goOn(c.t)
			c.do(3, "cluster", "failover", "takeover")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			nodes := startCluster(t)
			awaitReplica(t, nodes.nodes[0])
			load := startCrowd(t, startPair(t, crowdPolicy+redisAt(nodes.nodes[1].URL())+"mode = 'cluster'"))
			load.goOn(t)
			c.change(nodes, load)
			least, most := load.uncharged(t)
			testkit.Equal(t, "most charged beyond what was admitted", -least, 0)
			testkit.Between(t, "most admitted beyond what was charged", most, 0, c.lost)
		})
	}
}
