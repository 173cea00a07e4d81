package fallback

import (
	"testing"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestLockoutsLastThroughAnOutage(t *testing.T) {
	f := newFleet(t, 3)
	limits := limit(buckets.SlidingLog, 5, year)
	limits[0].BlockFor = time.Hour
	locked := func(daemon int, key string) bool {
		return f.daemons[daemon].do(buckets.Peek, key, limits, 0, Local).Charges[0].Locked > 0
	}
	knock := func(key string, times int, mode Mode) (allowed bool) {
		for range times {
			allowed = f.daemons[1].do(buckets.Take, key, limits, 1, mode).Allowed
		}
		return allowed
	}
	for _, key := range []string{"before", "forgiven"} {
		knock(key, 6, Local)
		f.daemons[1].do(buckets.Refund, key, limits, 5, Local)
	}
	f.become(Fallback)
	testkit.Equal(t, "allowed in a lockout from before", knock("before", 1, Local) || knock("before", 1, Allow), false)
	f.daemons[1].do(buckets.Reset, "forgiven", limits, 0, Local)
	testkit.Equal(t, "allowed past the share", knock("unlucky", 5, Local), false)
	knock("during", 6, Local)
	want := map[string]bool{"before": true, "forgiven": false, "unlucky": false, "during": true}
	for key := range want {
		testkit.Equal(t, key+" is locked out in the outage", locked(1, key), want[key])
	}
	f.become(Redis)
	for key := range want {
		testkit.Eventually(t, "the other daemons agree on "+key, func() bool { return locked(0, key) == want[key] })
	}
}

func TestDebtsLastThroughAnOutage(t *testing.T) {
	f := newFleet(t, 2)
	each := func(do func(name string, limits []buckets.Limit)) {
		for a := range buckets.SlidingLog + 1 {
			do(a.String(), limit(a, 1000, year))
		}
	}
	d := f.daemons[1]
	each(func(name string, limits []buckets.Limit) { d.do(buckets.Overdraw, "before "+name, limits, 1200, Local) })
	f.become(Fallback)
	each(func(name string, limits []buckets.Limit) {
		testkit.Equal(t, name+": allowed in debt", d.do(buckets.Take, "before "+name, limits, 1, Local).Allowed, false)
		d.do(buckets.Take, "during "+name, limits, 300, Local)
		testkit.Equal(t, name+": a charge is allowed", d.do(buckets.Overdraw, "during "+name, limits, 600, Deny).Allowed, true)
		f.daemons[0].do(buckets.Overdraw, "during "+name, limits, 400, Local)
		d.do(buckets.Overdraw, "before "+name, limits, 100, Local)
	})
	f.become(Redis)
	each(func(name string, limits []buckets.Limit) {
		for _, key := range []string{"before " + name, "during " + name} {
			testkit.Eventually(t, "Redis has the debt of "+key, func() bool { return d.do(buckets.Peek, key, limits, 1, Local).Charges[0].Debt == 300 })
		}
	})
}

func TestWhatAnotherLimitDeniesStartsNoLockout(t *testing.T) {
	f := newFleet(t, 2)
	limits := append(limit(buckets.TokenBucket, 2, time.Hour), limit(buckets.SlidingLog, 6, year)...)
	limits[1].BlockFor = year
	f.become(Fallback)
	d := f.daemons[0]
	for hour := range 5 { // one is admitted in each of the first three
		d.ahead.Store(int64(hour) * int64(time.Hour))
		for range 1 + 9*max(0, 1-hour) {
			testkit.Equal(t, "locked out for", d.do(buckets.Take, "k", limits, 1, Local).Charges[1].Locked, 0)
		}
	}
}
