package buckets

import (
	"fmt"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestEachLeaseHasItsOwnLife(t *testing.T) {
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
			{10, Take, 3, true, 2},     // the first has lapsed, though the key was busy
			{11, Release, 1, false, 2}, // and its late release frees no other's place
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

func TestAnOwnLimitKeepsWhatWasSpent(t *testing.T) {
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
		u.do(Refund, 330)
		u.limit = usual
		testkit.Equal(t, "remaining of the usual limit, after a refund", u.remaining(), 80)
	})
}
