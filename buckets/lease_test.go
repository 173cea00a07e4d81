package buckets

import (
	"fmt"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestEachLeaseExpiresSeparately(t *testing.T) {
	bothStores(t, func(t *testing.T, s store) {
		limit := NewLimit("cap", InFlight, 2, 10*time.Second, 2, 1)
		for i, step := range []struct {
			second  int64
			op      Op
			lease   LeaseID
			allowed bool
			held    int64
		}{
			{0, Take, 1, true, 1},
			{4, Take, 2, true, 2},
			{5, Take, 3, false, 2},
			{9, Renew, 2, true, 2},
			{10, Take, 3, true, 2},     // the first has expired, though the key was busy
			{11, Release, 1, false, 2}, // and its late release frees no other lease's place
			{11, Renew, 1, false, 2},
			{18, Peek, 0, false, 2},
			{18, Release, 2, true, 1},
			{18, Release, 2, false, 1},
			{18, Renew, 2, false, 1},
			{18, Refund, 0, true, 1},
			{18, Overdraw, 0, true, 1},
			{18, Reset, 0, true, 0},
		} {
			charges := []Charge{{Key: NewKey(t.Name(), nil), Limit: &limit, Cost: 1, Lease: step.lease}}
			allowed := s.apply(t, step.op, start+step.second*micro, charges)
			testkit.Equal(t, fmt.Sprint("step ", i), fmt.Sprint(allowed, charges[0].Used), fmt.Sprint(step.allowed, step.held))
		}
	})
}

func TestACallerSuppliedLimitKeepsWhatWasSpent(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		u := newUser(t, s, a, 100, 24*time.Hour, 100)
		usual := u.limit
		for _, step := range []struct{ size, cost, remaining int64 }{
			{0, 40, 60}, {1000, 0, 960}, {1000, 300, 660}, {500, 10, 150}, {0, 0, 0}, {50, 0, 0}, {1000, 0, 650},
		} {
			if u.limit = usual; step.size > 0 {
				u.limit = NewLimit("limit", a, float64(step.size), 24*time.Hour, step.size, 0.1).InPlaceOf(&usual)
			}
			testkit.Equal(t, fmt.Sprint("remaining after ", step), u.do(Take, step.cost).Remaining, step.remaining)
		}
		if a != LeakyBucket { // whose queue is cut to its size
			large := u.limit
			u.limit = NewLimit("limit", a, 10, 24*time.Hour, 10, 0.1).InPlaceOf(&usual)
			u.do(Overdraw, 5)
			testkit.Equal(t, "the debt under a far smaller limit", u.do(Refund, 5).Debt, 340)
			u.limit = large
		}
		u.do(Refund, 330)
		u.limit = usual
		testkit.Equal(t, "remaining of the usual limit, after a refund", u.remaining(), 80)
	})
}

func TestAnAttemptThatIsHeldOpenPreventsNoLockout(t *testing.T) {
	bothStores(t, func(t *testing.T, s store) {
		pending, tries := NewLimit("pending", InFlight, 99, time.Hour, 99, 1), NewLimit("tries", SlidingLog, 2, time.Minute, 2, 1)
		tries.Attempts, tries.BlockFor = true, time.Hour
		locked := func(second int64, op Op, lease LeaseID, cost int64) bool {
			key := NewKey(t.Name(), nil)
			charges := []Charge{{Key: key, Limit: &pending, Cost: cost, Lease: lease}, {Key: key, Limit: &tries, Cost: cost}}
			testkit.Equal(t, "allowed", s.apply(t, op, start+second*micro, charges), true)
			return charges[1].Locked > 0
		}
		locked(0, Take, 1, 1)
		for _, step := range []struct {
			second int64
			want   bool
		}{{1, false}, {61, false}, {62, true}} { // at first the open attempt is in the window, and may still succeed
			locked(step.second, Take, 2, 1)
			testkit.Equal(t, fmt.Sprint("locked out by a failure at ", step.second), locked(step.second, Release, 2, 0), step.want)
		}
	})
}
