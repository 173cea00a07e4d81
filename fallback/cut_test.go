package fallback

import (
	"testing"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func scaled(limits []buckets.Limit, scale float64) []buckets.Limit {
	return []buckets.Limit{limits[0].Scaled(scale)}
}

func TestACutAndAnOutageLeaveWhatWasNotSpent(t *testing.T) {
	f := newFleet(t, 2)
	each := func(do func(name string, whole, cut []buckets.Limit)) {
		for a := range buckets.SlidingLog + 1 {
			whole := limit(a, 1000, year)
			do(a.String(), whole, scaled(whole, 0.1))
		}
	}
	each(func(name string, _, cut []buckets.Limit) { f.spend(20, name+" cut throughout", cut, Local) })
	f.become(Fallback)
	each(func(name string, whole, cut []buckets.Limit) {
		// One daemon last saw 19 spent, and the other 20.
		testkit.Equal(t, name+": admitted from the shares", f.spend(200, name+" cut throughout", cut, Local), 80)
		f.spend(600, name+" cut late", whole, Local)
		for _, d := range f.daemons { // the hand-over uses the limit that a key last met
			d.do(buckets.Peek, name+" cut late", cut, 1, Local)
		}
	})
	f.become(Redis)
	each(func(name string, whole, cut []buckets.Limit) {
		for key, left := range map[string]int64{name + " cut throughout": 900, name + " cut late": 400} {
			testkit.Eventually(t, "Redis is charged for "+key, func() bool { return f.remaining(key, whole) == left })
		}
		testkit.Equal(t, name+": remaining under the cut", f.remaining(name+" cut throughout", cut), 0)
	})
}

func TestADenialUnderACutIsNotRepeatedAtScale1(t *testing.T) {
	for _, url := range []string{"", testkit.Redis(t).URL()} {
		d, whole := newDaemon(t, url, 1000), limit(buckets.TokenBucket, 100, year)
		cut := scaled(whole, 0.1)
		d.do(buckets.Take, "k", cut, 10, Local)
		testkit.Equal(t, "allowed past the cut", d.do(buckets.Take, "k", cut, 1, Local).Allowed, false)
		testkit.Equal(t, "repeated at scale 1", d.Denies(d.request(buckets.Take, "k", whole, 1, Local)), false)
		testkit.Equal(t, "remaining at scale 1", d.do(buckets.Take, "k", whole, 1, Local).Charges[0].Remaining, 89)
	}
}
