package buckets

import (
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/redisconn"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A client takes from one key of a limit that does not refill during a test.
type client struct {
	*Redis
	limit Limit
	trips atomic.Int64
}

func newClient(t *testing.T, url string, a Algorithm, timeout time.Duration) *client {
	t.Helper()
	c := &client{limit: NewLimit("l", a, 500, MaxPeriod, 500, 1)}
	c.Redis = NewRedis(testkit.Conn(t, url, timeout), func(time.Duration) { c.trips.Add(1) })
	return c
}

func (c *client) do(op Op) (Result, error) {
	charges := []Charge{{Key: NewKey("test", nil), Limit: &c.limit, Cost: 1}}
	_, _, err := c.Apply(Call{Op: op, Charges: charges, Deadline: time.Now().Add(c.conn.Timeout())})
	return charges[0].Result, err
}

func (c *client) used(t *testing.T) (used int64) {
	t.Helper()
	testkit.Eventually(t, "Redis answers", func() bool {
		r, err := c.do(Peek)
		used = c.limit.Capacity - r.Remaining
		return err == nil
	})
	return used
}

func TestSimultaneousChecksEachCountAndShareTrips(t *testing.T) {
	server := testkit.Redis(t)
	proxy := testkit.Proxy(t, server)
	proxy.Set(testbed.Fault{Delay: 5 * ms}) // so that calls pile up on any machine
	for _, a := range algorithms {
		c := newClient(t, proxy.URL(), a, testbed.Patience)
		var answers sync.Map
		var callers sync.WaitGroup
		for range 800 {
			callers.Go(func() {
				if r, err := c.do(Take); err != nil {
					t.Error(err)
				} else if _, twice := answers.LoadOrStore(r.Remaining, true); twice && r.Remaining > 0 {
					t.Errorf("%s: two checks both left %d", a, r.Remaining)
				}
			})
		}
		callers.Wait()
		testkit.Equal(t, "used", c.used(t), 500)
		testkit.Between(t, "round trips", c.trips.Load(), 800/batchWeight, 700)
	}
	for _, key := range server.Client.Keys(t.Context(), "*").Val() {
		testkit.Between(t, "TTL", server.Client.PTTL(t.Context(), key).Val(), MaxPeriod-time.Hour, 3*MaxPeriod)
		testkit.Equal(t, "key length", len(key), 30)
	}
}

func TestADenialExtendsTheTTLToALongerPeriod(t *testing.T) {
	server := testkit.Redis(t)
	c := newClient(t, server.URL(), SlidingLog, testbed.Patience)
	for _, period := range []time.Duration{time.Hour, 24 * time.Hour} {
		c.limit = NewLimit("l", SlidingLog, 1, period, 1, 1)
		r, err := c.do(Take)
		testkit.OK(t, err)
		testkit.Equal(t, "denied", r.Denied, period > time.Hour)
		key := server.Client.RandomKey(t.Context()).Val()
		testkit.Between(t, "TTL", server.Client.PTTL(t.Context(), key).Val(), period-10*time.Minute, period+time.Minute)
	}
}

func TestAForeignValueCountsAsAbsent(t *testing.T) {
	server := testkit.Redis(t)
	for _, a := range algorithms {
		c := newClient(t, server.URL(), a, testbed.Patience)
		testkit.OK(t, server.Client.Set(t.Context(), string(appendName([]byte(c.conn.Prefix()), NewKey("test", nil), &c.limit)), "junk", 0).Err())
		r, err := c.do(Take)
		testkit.OK(t, err)
		testkit.Equal(t, "remaining", r.Remaining, 499)
	}
}

func TestNoFailureChargesTwice(t *testing.T) {
	server := testkit.Redis(t)
	proxy := testkit.Proxy(t, server)
	c := newClient(t, proxy.URL(), TokenBucket, time.Second)
	for _, step := range []struct {
		name           string
		begin, end     func()
		fails, charged bool
	}{
		{"a cut reply", func() { proxy.Set(testbed.Fault{Cut: true}) }, func() { proxy.Set(testbed.Fault{}) }, true, true},
		{"a freeze", func() { server.Signal(syscall.SIGSTOP) }, func() { server.Signal(syscall.SIGCONT) }, true, true},
		{"a flushed script", func() { server.Client.ScriptFlush(t.Context()) }, func() {}, false, true},
		{"no memory", func() { server.Client.ConfigSet(t.Context(), "maxmemory", "1") }, func() { server.Client.ConfigSet(t.Context(), "maxmemory", "0") }, true, false},
	} {
		want := c.used(t)
		step.begin()
		_, err := c.do(Take)
		testkit.Equal(t, step.name+" fails the call", err != nil, step.fails)
		if err != nil {
			testkit.Equal(t, step.name+" may have run", redisconn.MayHaveRun(err), step.charged)
		}
		if step.name == "a freeze" { // this one gets no further than its handshake
			_, err := c.do(Take)
			testkit.Equal(t, "a call on a new connection may have run", redisconn.MayHaveRun(err), false)
		}
		step.end()
		if step.charged {
			want++
		}
		testkit.Equal(t, "used after "+step.name, c.used(t), want)
	}
}

func TestTheQueueIsBounded(t *testing.T) {
	server := testkit.Redis(t)
	c := newClient(t, server.URL(), SlidingLog, testbed.Patience)
	c.limit = NewLimit("l", SlidingLog, MaxLogCapacity, time.Hour, MaxLogCapacity, 1) // four fill a batch
	server.Signal(syscall.SIGSTOP)
	var refused atomic.Int64
	var callers sync.WaitGroup
	for range 4*maxBatches + 100 {
		callers.Go(func() {
			if _, err := c.do(Peek); err == errBusy { //nolint:errorlint // never wrapped
				refused.Add(1)
			}
		})
	}
	testkit.Eventually(t, "the excess is refused", func() bool { return refused.Load() >= 100 })
	server.Signal(syscall.SIGCONT)
	callers.Wait()
}
