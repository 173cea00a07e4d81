package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A cluster is three masters, and a replica of the first.
type cluster struct {
	t     *testing.T
	nodes []*testbed.Redis
}

func startCluster(t *testing.T) *cluster { return &cluster{t, testkit.Cluster(t, 1, nil)} }

func (c *cluster) do(node int, args ...any) *redis.Cmd {
	c.t.Helper()
	cmd := c.nodes[node].Client.Do(c.t.Context(), args...)
	testkit.OK(c.t, cmd.Err())
	return cmd
}

func (c *cluster) id(node int) string { return c.nodes[node].ID(c.t.Context()) }

// keyOn finds a new key of the policy that the node serves, and returns it with its Redis keys.
func (c *cluster) keyOn(d daemon, policy string, node int) (key string, stored []string) {
	list := func() []string { return c.nodes[node].Client.Keys(c.t.Context(), "adaptived:1:{*").Val() }
	for i := range 1000 {
		key = fmt.Sprint(policy, node, "-", i)
		before := strings.Join(list(), " ")
		d.check(policy, key)
		stored = nil
		for _, name := range list() {
			if !strings.Contains(before, name) && c.nodes[node].Client.TTL(c.t.Context(), name).Val().Hours() > 1 {
				stored = append(stored, name)
			}
		}
		if len(stored) > 0 {
			return key, stored
		}
	}
	c.t.Fatal("no key falls on the node")
	return "", nil
}

func TestCluster(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	fleet := startPair(t, adaptive+policyForEach(100)+redisAt(c.nodes[1].URL())+"mode = 'cluster'")
	d := fleet[0]

	t.Run("every algorithm is exact", func(t *testing.T) {
		for _, a := range algorithms {
			testkit.Equal(t, a, hammer(t, fleet, 16, 60, func(client int) string { return fmt.Sprintf(`{"key":%d,"policy":%q}`, client%8, a) }), 800)
		}
		testkit.Equal(t, "from the fallback", d.metric("checks_total", "fallback"), 0)
	})

	t.Run("a denial in one slot refunds the others", func(t *testing.T) {
		var checks, keys []string
		for i, a := range algorithms {
			key, _ := c.keyOn(d, a, i%3)
			keys, checks = append(keys, key), append(checks, fmt.Sprintf(`{"key":%q,"policy":%q,"cost":%d}`, key, a, 1+i/4*32))
		}
		testkit.Equal(t, "allowed", hammer(t, fleet, 1, 10, func(int) string { return `{"checks":[` + strings.Join(checks, ",") + `]}` }), 3)
		scripts := func() (calls float64) { return d.metric("redis_duration_seconds_count") }
		before, start := scripts(), time.Now()
		hammer(t, fleet[:1], 1, 200, func(int) string { return `{"checks":[` + strings.Join(checks, ",") + `]}` })
		testkit.Between(t, "round trips for a flood of them", scripts()-before, 0, 20*(1+time.Since(start).Seconds()))
		for i, a := range algorithms[:4] {
			testkit.Equal(t, a, d.peek(a, keys[i]).Remaining, 96)
		}
	})

	t.Run("a slot migrates", func(t *testing.T) {
		key, stored := c.keyOn(d, "token_bucket", 1)
		slot, remaining := c.do(1, "cluster", "keyslot", stored[0]).Val(), int64(99)
		spends := func(when string) {
			r := d.check("token_bucket", key)
			remaining--
			testkit.Equal(t, when, fmt.Sprint(r.Source, r.Remaining), fmt.Sprint("redis", remaining))
		}
		c.do(2, "cluster", "setslot", slot, "importing", c.id(1))
		c.do(1, "cluster", "setslot", slot, "migrating", c.id(2))
		spends("before its keys move")
		for i, name := range c.nodes[1].Client.ClusterGetKeysInSlot(t.Context(), int(slot.(int64)), 100).Val() {
			c.do(1, "migrate", "127.0.0.1", strconv.Itoa(c.nodes[2].Port), name, 0, 5000)
			if i == 0 { // with its limits on two nodes, the key is answered from memory and owed
				r := d.check("token_bucket", key)
				remaining--
				testkit.Equal(t, "half way", r.Allowed, true)
			}
		}
		d.awaitSource("redis")
		testkit.Eventually(t, "the debt is paid", func() bool { r := d.peek("token_bucket", key); return r.Source == "redis" && r.Remaining == remaining })
		spends("after its keys move")
		for _, node := range []int{2, 1, 0} {
			c.do(node, "cluster", "setslot", slot, "node", c.id(2))
		}
		spends("after the slot moves")
	})

	t.Run("one shard fails, and its replica takes over", func(t *testing.T) {
		lost, _ := c.keyOn(d, "leaky_bucket", 0)
		kept, _ := c.keyOn(d, "fixed_window", 2)
		awaitReplica(t, c.nodes[0])
		c.nodes[0].Kill()
		for range 10 {
			testkit.Equal(t, "the failed shard's key", d.check("leaky_bucket", lost).Source, "fallback")
			testkit.Equal(t, "another shard's key", d.check("fixed_window", kept).Source, "redis")
		}
		outages := d.status().Store.Outages
		testkit.Equal(t, "the failing nodes", fmt.Sprint(len(outages), outages[0].Node), fmt.Sprint(1, c.nodes[0].Addr()))

		c.do(3, "cluster", "failover", "takeover")
		d.awaitSource("redis")
		// Only a check that was on its way when the shard died can go uncharged.
		testkit.Eventually(t, "the new master has the count and the debt", func() bool {
			r := fleet[1].peek("leaky_bucket", lost)
			return r.Source == "redis" && (r.Remaining == 89 || r.Remaining == 90)
		})
	})
}
