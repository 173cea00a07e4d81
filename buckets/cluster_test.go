package buckets

import (
	"fmt"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/redisconn"
)

const many = 300

// shards is a store on a real Cluster.
type shards struct {
	*Redis
	nodes testbed.Cluster
	limit Limit
}

func newShards(t *testing.T, noCrossSlot bool) *shards {
	t.Helper()
	s := &shards{nodes: testkit.Cluster(t, 0, nil), limit: NewLimit("l", TokenBucket, 1000, MaxPeriod, 1000, 1)}
	conn, err := redisconn.Open(redisconn.Options{URL: s.nodes[0].URL(), Mode: redisconn.Cluster, Timeout: testbed.Patience, NoCrossSlot: noCrossSlot}, testkit.Quiet)
	testkit.OK(t, err)
	t.Cleanup(conn.Close)
	conn.Discover(t.Context())
	s.Redis = NewRedis(conn, func(time.Duration) {})
	return s
}

// takeAll checks many keys at once, and returns how many scripts that took.
// Redis is paused meanwhile, so that calls pile up on any machine.
func (s *shards) takeAll(t *testing.T, wantLeft int64) (scripts int) {
	t.Helper()
	for _, node := range s.nodes {
		testkit.OK(t, node.Client.ConfigResetStat(t.Context()).Err())
		testkit.OK(t, node.Client.ClientPause(t.Context(), 200*ms).Err())
	}
	var callers sync.WaitGroup
	for i := range many {
		callers.Go(func() {
			charges := []Charge{{Key: NewKey(fmt.Sprint(i), nil), Limit: &s.limit, Cost: 1}}
			if _, _, err := s.Apply(Call{Op: Take, Charges: charges, Deadline: time.Now().Add(testbed.Patience)}); err != nil || charges[0].Remaining != wantLeft {
				t.Errorf("key %d has %d left, want %d: %v", i, charges[0].Remaining, wantLeft, err)
			}
		})
	}
	callers.Wait()
	for _, node := range s.nodes {
		// Each run of the script reads the time once.
		for _, match := range regexp.MustCompile(`cmdstat_time:calls=(\d+)`).FindAllStringSubmatch(node.Client.Info(t.Context(), "commandstats").Val(), -1) {
			n, _ := strconv.Atoi(match[1])
			scripts += n
		}
	}
	return scripts
}

func TestChecksInDifferentSlotsShareAScriptCall(t *testing.T) {
	testkit.Between(t, "scripts", newShards(t, false).takeAll(t, 999), 3, many/2)
	testkit.Between(t, "scripts with cross_slot off", newShards(t, true).takeAll(t, 999), many*9/10, many)
}

func TestACutBucketKeepsItsThrottleInItsSlot(t *testing.T) {
	for _, noCrossSlot := range []bool{false, true} {
		s := newShards(t, noCrossSlot)
		configured := s.limit
		s.limit = configured.Scaled(0.1)
		s.takeAll(t, 99)
		s.takeAll(t, 98)
		s.limit = configured
		s.takeAll(t, 997)
	}
}

func TestANodeThatRefusesCallsAcrossSlotsGetsOneForEach(t *testing.T) {
	for name, source := range map[string]string{
		"it refuses the keys":   applySource, // which lacks the flag
		"it refuses the script": "#!lua flags=unheard-of\n",
	} {
		t.Run(name, func(t *testing.T) {
			s, left := newShards(t, false), int64(1000)
			s.crossSlot = redisconn.NewScript(source)
			testkit.Eventually(t, "no node is sent them", func() bool {
				left--
				s.takeAll(t, left)
				mixes := false
				for _, l := range s.queues.Range {
					mixes = mixes || l.(*nodeQueue).mixes()
				}
				return !mixes || t.Failed()
			})
			testkit.Between(t, "scripts from then on", s.takeAll(t, left-1), many*9/10, many)
		})
	}
}
