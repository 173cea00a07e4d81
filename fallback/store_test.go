package fallback

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const year = buckets.MaxPeriod

func limit(a buckets.Algorithm, count int64, period time.Duration) []buckets.Limit {
	return []buckets.Limit{buckets.NewLimit("l", a, float64(count), period, count, 1)}
}

// A daemon is a store whose clock the test can move ahead.
type daemon struct {
	*Store
	ahead atomic.Int64
}

func newDaemon(t *testing.T, url string, maxKeys int) *daemon {
	t.Helper()
	return newDaemonWithin(t, url, maxKeys, time.Second)
}

func newDaemonWithin(t *testing.T, url string, maxKeys int, timeout time.Duration) *daemon {
	t.Helper()
	d := new(daemon)
	o := Options{
		Observe: func(time.Duration) {}, ID: fmt.Sprintf("%p", d), MaxKeys: maxKeys, Log: testkit.Quiet,
		Now: func() time.Time { return time.Now().Add(time.Duration(d.ahead.Load())) },
	}
	if url != "" {
		o.Conn = testkit.Conn(t, url, timeout)
	}
	d.Store = New(o)
	d.Connect(t.Context())
	return d
}

func (d *daemon) run(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { d.Run(ctx) })
	t.Cleanup(func() { stop(); running.Wait() })
}

func (d *daemon) request(op buckets.Op, key string, limits []buckets.Limit, cost int64, mode Mode) *Request {
	r := new(Request)
	r.Begin(op, d.now())
	r.Add(buckets.NewKey("", []byte(key)), limits, cost, mode)
	return r
}

func (d *daemon) do(op buckets.Op, key string, limits []buckets.Limit, cost int64, mode Mode) *Request {
	r := d.request(op, key, limits, cost, mode)
	d.Do(r)
	return r
}

// A fleet is daemons on one Redis, which the test can make refuse all writes.
type fleet struct {
	t       *testing.T
	server  *testbed.Redis
	daemons []*daemon
}

func newFleet(t *testing.T, n int) *fleet { return newFleetWithin(t, n, time.Second) }

func newFleetWithin(t *testing.T, n int, timeout time.Duration) *fleet {
	f := &fleet{t: t, server: testkit.Redis(t)}
	for range n {
		d := newDaemonWithin(t, f.server.URL(), 1000, timeout)
		d.run(t)
		f.daemons = append(f.daemons, d)
	}
	for _, d := range f.daemons {
		testkit.Eventually(t, "the daemons know each other", func() bool { return d.Instances() == n })
	}
	return f
}

func (f *fleet) become(source Source) {
	f.t.Helper()
	testkit.OK(f.t, f.server.Client.ConfigSet(f.t.Context(), "maxmemory", map[Source]string{Redis: "0", Fallback: "1"}[source]).Err())
	for _, d := range f.daemons {
		testkit.Eventually(f.t, "the source is "+source.String(), func() bool {
			return d.Source() == source && (source == Fallback || d.cache.indebted.Load() == 0)
		})
	}
}

// spend makes n checks, on each daemon in turn, and counts those admitted.
func (f *fleet) spend(n int, key string, limits []buckets.Limit, mode Mode) (admitted int) {
	for i := range n {
		if f.daemons[i%len(f.daemons)].do(buckets.Take, key, limits, 1, mode).Allowed {
			admitted++
		}
	}
	return admitted
}

func (f *fleet) remaining(key string, limits []buckets.Limit) int64 {
	return f.daemons[0].do(buckets.Peek, key, limits, 1, Local).Charges[0].Remaining
}

func TestAQuotaHoldsAcrossAnOutage(t *testing.T) {
	f := newFleet(t, 3)
	all := map[string][]buckets.Limit{}
	for a := range buckets.SlidingLog + 1 {
		all[a.String()] = limit(a, 600, year)
	}
	total := map[string]int{}
	for _, phase := range []struct {
		source       Source
		small, large int // checks on a key whose quota lasts through the outage, and on one whose quota does not
	}{{Redis, 150, 150}, {Fallback, 150, 900}, {Redis, 900, 900}} {
		f.become(phase.source)
		for name, limits := range all {
			total[name+" outlasting"] += f.spend(phase.small, "small"+name, limits, Local)
			total[name+" running out"] += f.spend(phase.large, "large"+name, limits, Local)
		}
	}
	for name, admitted := range total {
		testkit.Between(t, name, admitted, 600, 603)
	}
}

func TestOutageModes(t *testing.T) {
	f := newFleet(t, 3)
	thirty, two := limit(buckets.TokenBucket, 30, year), limit(buckets.FixedWindow, 2, year)
	f.become(Fallback)
	testkit.Equal(t, "a share of the limit", f.spend(90, "split", thirty, Local), 30)
	testkit.Equal(t, "a small window", f.spend(90, "small", two, Local), 3)
	testkit.Equal(t, "a small bucket", f.spend(90, "small", limit(buckets.TokenBucket, 1, year), Local), 3)
	testkit.Equal(t, "allow", f.spend(90, "allow", thirty, Allow), 90)
	testkit.Equal(t, "allow, lightly used", f.spend(12, "light", thirty, Allow), 12)
	denied := f.daemons[0].do(buckets.Take, "deny", thirty, 1, Deny)
	testkit.Equal(t, "deny", !denied.Allowed && denied.Unavailable(0), true)
	for _, d := range f.daemons {
		d.SetSplit(false)
	}
	testkit.Equal(t, "the full limit on each", f.spend(200, "full", thirty, Local), 90)

	f.become(Redis)
	for key, want := range map[string]int64{"split": 0, "allow": 0, "light": 18, "deny": 30} {
		testkit.Eventually(t, "Redis is charged for "+key, func() bool { return f.remaining(key, thirty) == want })
	}
}

func TestDebtsShrinkWithRefundsResetsAndTime(t *testing.T) {
	server := testkit.Redis(t, "maxmemory 1")
	d := newDaemon(t, server.URL(), 1000)
	testkit.Equal(t, "source from the start", d.Source(), Fallback)
	slow, fast := limit(buckets.TokenBucket, 100, year), limit(buckets.TokenBucket, 100, time.Hour)
	d.do(buckets.Take, "refund", slow, 50, Local)
	d.do(buckets.Refund, "refund", slow, 20, Local)
	d.do(buckets.Take, "reset", slow, 50, Local)
	d.do(buckets.Reset, "reset", slow, 0, Local)
	d.do(buckets.Take, "time", fast, 100, Local)
	d.ahead.Store(int64(45 * time.Minute))

	owed := map[string]int64{}
	for key, limits := range map[string][]buckets.Limit{"refund": slow, "reset": slow, "time": fast} {
		r := d.request(buckets.Peek, key, limits, 1, Local)
		d.collect(r.part(0, 1))
		owed[key] = r.Charges[0].Owed
		r = d.request(buckets.Peek, key, limits, 1, Local)
		d.collect(r.part(0, 1))
		testkit.Equal(t, "owed a second time", r.Charges[0].Owed, 0)
	}
	testkit.Equal(t, "after a refund", owed["refund"], 30)
	testkit.Equal(t, "after a reset", owed["reset"], 0)
	testkit.Between(t, "after three quarters refilled", owed["time"], 20, 25)
}

func TestOneSlowReplyStartsNoOutage(t *testing.T) {
	server := testkit.Redis(t)
	d, limits := newDaemon(t, server.URL(), 1000), limit(buckets.TokenBucket, 1000, year)
	server.Signal(syscall.SIGSTOP)
	requests := make([]*Request, 50)
	for i := range requests {
		requests[i] = d.request(buckets.Take, "k", limits, 1, Local)
	}
	var checks sync.WaitGroup
	for _, r := range requests {
		checks.Go(func() { d.Do(r) })
	}
	checks.Wait()
	server.Signal(syscall.SIGCONT)
	for _, r := range requests {
		testkit.Equal(t, "answered from the fallback", r.Allowed && r.Source == Fallback, true)
	}
	testkit.Equal(t, "source", d.Source(), Redis)
	// The checks that were sent are charged when Redis resumes, and the others as debts.
	testkit.Eventually(t, "each check is charged once", func() bool {
		r := d.do(buckets.Peek, "k", limits, 1, Local)
		return r.Source == Redis && r.Charges[0].Remaining == 950
	})
}

// A caller with less time left than its batch gives up first, and so cannot know
// that the batch will never get past a new connection's handshake.
func TestACheckAbandonedInAHandshakeIsChargedOnce(t *testing.T) {
	server := testkit.Redis(t)
	d, limits := newDaemon(t, server.URL(), 1000), limit(buckets.TokenBucket, 1000, year)
	server.Signal(syscall.SIGSTOP)
	var checks sync.WaitGroup
	for range 10 {
		r := d.request(buckets.Take, "k", limits, 1, Local)
		r.start = r.start.Add(-d.conn.Timeout() / 2)
		checks.Go(func() { d.Do(r) })
	}
	checks.Wait()
	testkit.Eventually(t, "what never left is owed", func() bool { return d.cache.indebted.Load() > 0 })
	server.Signal(syscall.SIGCONT)
	testkit.Eventually(t, "each check is charged once", func() bool {
		r := d.do(buckets.Peek, "k", limits, 1, Local)
		return r.Source == Redis && r.Charges[0].Remaining == 990
	})
}

func TestADebtOutlastsAnAnswerThatDoesNotKnowOfIt(t *testing.T) {
	d, limits := newDaemon(t, testkit.Redis(t).URL(), 1000), limit(buckets.TokenBucket, 1000, year)
	inFlight := d.do(buckets.Take, "k", limits, 1, Local)
	late := slices.Clone(inFlight.Charges)
	late[0].Owed = 40
	d.restore(late, buckets.Peek)
	d.remember(buckets.Refund, inFlight.part(0, 1), true, d.micros(d.now()), false)
	testkit.Equal(t, "remaining", d.do(buckets.Peek, "k", limits, 1, Local).Charges[0].Remaining, 959)
}

func TestBreaker(t *testing.T) {
	b, now, err := &breaker{all: &breakers{log: testkit.Quiet}}, time.Now(), context.DeadlineExceeded
	fail := func(n int) {
		for range n {
			now = now.Add(time.Millisecond)
			b.fail(buckets.Key{}, now, now, err)
		}
	}
	probesNeeded := func() (n int) {
		for ; b.open.Load(); n++ {
			b.probed(now, nil)
		}
		return n
	}
	fail(failuresToOpen - 1)
	b.succeed(time.Now)
	fail(failuresToOpen - 1)
	testkit.Equal(t, "open after scattered failures", b.open.Load(), false)
	fail(1)
	b.probed(now, nil)
	b.probed(now, err)
	testkit.Equal(t, "probes in a row to close", probesNeeded(), probesToClose)
	fail(failuresToOpen)
	testkit.Equal(t, "after a relapse", probesNeeded(), probesAfterRelapse)
	// go-redis can take a second to dial again.
	testkit.Between(t, "the longest recovery", time.Second+(probesAfterRelapse+1)*probeEvery, 0, 2*time.Second)
}

func TestRememberedDenials(t *testing.T) {
	d, limits := newDaemon(t, testkit.Redis(t).URL(), 1000), limit(buckets.SlidingLog, 10, time.Hour)
	d.do(buckets.Take, "k", limits, 8, Local)
	denied := d.do(buckets.Take, "k", limits, 5, Local)
	denies := func(limits []buckets.Limit, cost int64, after time.Duration) bool {
		r := d.request(buckets.Take, "k", limits, cost, Local)
		r.start = denied.start.Add(after)
		return d.Denies(r)
	}
	testkit.Equal(t, "the same cost", denies(limits, 5, 0), true)
	testkit.Equal(t, "a cost that fits", denies(limits, 2, 0), false)
	testkit.Equal(t, "under a grown limit", denies(limit(buckets.SlidingLog, 20, time.Hour), 5, 0), false)
	testkit.Equal(t, "a second later", denies(limits, 5, time.Since(denied.start)+denialLife), false)
	d.do(buckets.Refund, "k", limits, 8, Local)
	testkit.Equal(t, "after a refund", denies(limits, 5, 0), false)
}

func TestMemoryLevelsOffAndBusyKeysStay(t *testing.T) {
	const maxKeys = 5000
	nowhere := fmt.Sprint("redis://127.0.0.1:", testbed.FreePort(t.Context()))
	for _, url := range []string{"", nowhere} {
		d, limits, busy := newDaemon(t, url, maxKeys), limit(buckets.TokenBucket, 10, year), 0
		for i := range 10 * maxKeys {
			d.do(buckets.Take, fmt.Sprint(i), limits, 1, Local)
			if i%200 == 0 && d.do(buckets.Take, "busy", limits, 1, Local).Allowed {
				busy++
			}
		}
		health := d.Health()
		testkit.Equal(t, "admitted for the busy key", busy, 10)
		testkit.Equal(t, "keys", health.Keys, maxKeys)
		testkit.Equal(t, "evictions", health.Evictions, 9*maxKeys+1)
		testkit.Between(t, "debtors", d.cache.indebted.Load(), 0, maxKeys)
	}
}

func TestSeveralKeysPassOrFailTogetherInMemory(t *testing.T) {
	d := newDaemon(t, "", 100_000)
	shared, own := limit(buckets.TokenBucket, 1000, year), limit(buckets.TokenBucket, 10, year)
	var clients sync.WaitGroup
	for i := range 32 {
		clients.Go(func() {
			for range 50 {
				r := d.request(buckets.Take, "shared", shared, 1, Local)
				r.Add(buckets.NewKey("own", []byte{byte(i)}), own, 1, Local)
				d.Do(r)
			}
		})
	}
	clients.Wait()
	testkit.Equal(t, "left of the shared limit", d.do(buckets.Peek, "shared", shared, 1, Local).Charges[0].Remaining, 1000-32*10)
}

func TestADenialInAStallIsNeitherChargedNorRepeated(t *testing.T) {
	server := testkit.Redis(t)
	d, limits := newDaemon(t, server.URL(), 1000), limit(buckets.TokenBucket, 100, year)
	server.Signal(syscall.SIGSTOP)
	testkit.Equal(t, "allowed", d.do(buckets.Take, "k", limits, 40, Deny).Allowed, false)
	server.Signal(syscall.SIGCONT)
	testkit.Equal(t, "repeated", d.Denies(d.request(buckets.Take, "k", limits, 40, Deny)), false)
	testkit.Eventually(t, "Redis answers", func() bool { return d.do(buckets.Peek, "k", limits, 1, Deny).Source == Redis })
	testkit.Equal(t, "remaining", d.do(buckets.Peek, "k", limits, 1, Deny).Charges[0].Remaining, 100)
}

func TestAPeekEvictsNobody(t *testing.T) {
	d := newDaemon(t, "", 16)
	d.do(buckets.Peek, "stranger", limit(buckets.TokenBucket, 1, year), 1, Local)
	testkit.Equal(t, "keys", d.Health().Keys, 0)
}
