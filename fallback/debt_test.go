package fallback

import (
	"syscall"
	"testing"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestRefundsAndResetsFromMemoryReachRedis(t *testing.T) {
	f := newFleet(t, 2)
	type step struct {
		op   buckets.Op
		cost int64
	}
	stories := map[string]struct {
		steps []step // after 50 of 100 were spent
		left  int64
	}{
		"a refund":             {[]step{{buckets.Refund, 20}}, 70},
		"two refunds":          {[]step{{buckets.Refund, 20}, {buckets.Refund, 5}}, 75},
		"more than a debt":     {[]step{{buckets.Take, 5}, {buckets.Refund, 20}}, 65},
		"a refund, then spent": {[]step{{buckets.Refund, 20}, {buckets.Take, 5}}, 65},
		"a reset":              {[]step{{buckets.Take, 5}, {buckets.Reset, 0}}, 100},
		"a reset, then spent":  {[]step{{buckets.Reset, 0}, {buckets.Take, 5}}, 95},
	}
	each := func(do func(key string, limits []buckets.Limit, steps []step, left int64)) {
		for a := range buckets.SlidingLog + 1 {
			for name, story := range stories {
				do(a.String()+": "+name, limit(a, 100, year), story.steps, story.left)
			}
		}
	}
	// The daemon that refunds and resets has never seen the keys.
	each(func(key string, limits []buckets.Limit, _ []step, _ int64) {
		f.daemons[0].do(buckets.Take, key, limits, 50, Local)
	})
	f.become(Fallback)
	each(func(key string, limits []buckets.Limit, steps []step, _ int64) {
		for _, s := range steps {
			testkit.Equal(t, "source", f.daemons[1].do(s.op, key, limits, s.cost, Local).Source, Fallback)
		}
	})
	f.become(Redis)
	each(func(key string, limits []buckets.Limit, _ []step, left int64) {
		testkit.Eventually(t, "Redis hears of "+key, func() bool { return f.remaining(key, limits) == left })
		testkit.Equal(t, key+", after a check of its own", f.daemons[1].do(buckets.Take, key, limits, 1, Local).Charges[0].Remaining, left-1)
	})
}

func TestARefundThatRedisMayHaveRunIsNotRepeated(t *testing.T) {
	server := testkit.Redis(t)
	link := testkit.Proxy(t, server)
	for name, fault := range map[string]struct{ begin, end func() }{
		"a cut reply": {func() { link.Set(testbed.Fault{Cut: true}) }, func() { link.Set(testbed.Fault{}) }},
		"a freeze":    {func() { server.Signal(syscall.SIGSTOP) }, func() { server.Signal(syscall.SIGCONT) }},
	} {
		d, limits := newDaemon(t, link.URL(), 1000), limit(buckets.TokenBucket, 100, year)
		d.do(buckets.Take, name, limits, 50, Local)
		fault.begin()
		testkit.Equal(t, "source in "+name, d.do(buckets.Refund, name, limits, 20, Local).Source, Fallback)
		fault.end()
		var r *Request
		testkit.Eventually(t, "Redis hears of the refund", func() bool {
			r = d.do(buckets.Peek, name, limits, 1, Local)
			return r.Source == Redis && r.Charges[0].Remaining > 50
		})
		d.repay(t.Context())
		testkit.Equal(t, "remaining after "+name, d.do(buckets.Peek, name, limits, 1, Local).Charges[0].Remaining, 70)
	}
}

func TestACostThatIsMoreThanAShareIsChargedInFull(t *testing.T) {
	f := newFleet(t, 3)
	limits := limit(buckets.FixedWindow, 1000, year)
	f.become(Fallback)
	testkit.Equal(t, "allowed", f.daemons[1].do(buckets.Take, "taken", limits, 600, Local).Allowed, true)
	testkit.Equal(t, "debt", f.daemons[1].do(buckets.Overdraw, "charged", limits, 600, Local).Charges[0].Debt, 0)
	f.become(Redis)
	for _, key := range []string{"taken", "charged"} {
		testkit.Eventually(t, "Redis has all that was "+key, func() bool { return f.remaining(key, limits) == 400 })
	}
}
