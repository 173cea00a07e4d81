package buckets

import (
	"fmt"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestDebts(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		u := newUser(t, s, a, 1000, time.Hour, 1000)
		for i, step := range []struct {
			op                    Op
			cost, remaining, debt int64
		}{
			{Overdraw, 600, 400, 0}, {Overdraw, 600, 0, 200}, {Take, 1, 0, 200}, {Peek, 0, 0, 200},
			{Refund, 50, 0, 150}, {Refund, 450, 300, 0}, {Overdraw, 2300, 0, 2000}, {Reset, 0, 1000, 0},
		} {
			r := u.do(step.op, step.cost)
			testkit.Equal(t, fmt.Sprint("step ", i), fmt.Sprint(r.Denied, r.Remaining, r.Debt), fmt.Sprint(step.op == Take, step.remaining, step.debt))
		}
		u.do(Overdraw, 1200)
		want := map[Algorithm]time.Duration{FixedWindow: time.Hour, SlidingLog: time.Hour, SlidingWindow: 70 * time.Minute}[a]
		if a.IsBucket() {
			want = 201 * 3600 * ms
		}
		testkit.Between(t, "the wait", u.do(Peek, 1).Next, want, want+ms)
	})
}

func TestADebtIsBounded(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		u := newUser(t, s, a, 1, 24*time.Hour, 1)
		for range 5 {
			u.do(Overdraw, MaxCapacity)
		}
		want := map[Algorithm]int64{TokenBucket: 366, LeakyBucket: 366, SlidingLog: 19_999, FixedWindow: 1_999_999_999, SlidingWindow: 1_999_999_999}[a]
		testkit.Equal(t, "debt", u.do(Peek, 1).Debt, want)
	})
}

func TestAPassingOverloadDoesNotLengthenADebt(t *testing.T) {
	bothStores(t, func(t *testing.T, s store) {
		for _, a := range []Algorithm{TokenBucket, LeakyBucket} {
			u := newUser(t, s, a, 1000, time.Hour, 1000)
			configured := u.limit
			u.limit = configured.Scaled(0.1)
			u.do(Overdraw, 1500)
			u.limit = configured
			testkit.Equal(t, a.String()+": the wait", u.do(Peek, 1).Next, 501*3600*ms)
		}
	})
}

func TestLockouts(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		u := newUser(t, s, a, 5, time.Minute, 5)
		u.limit.BlockFor = 15 * time.Minute
		locked := func(what string, r Result, want time.Duration) {
			t.Helper()
			testkit.Equal(t, what, r.Locked, want)
		}
		locked("at the limit", u.do(Take, 5), 0)
		locked("after a peek past it", u.do(Peek, 1), 0)
		testkit.Equal(t, "the wait after exceeding the limit", u.do(Take, 1).Next, 15*time.Minute)
		u.do(Refund, 5)
		u.wait(10 * time.Minute)
		knock := u.do(Take, 1)
		testkit.Equal(t, "a knock", fmt.Sprint(knock.Denied, knock.Next, knock.Remaining), "true 5m0s 5")
		u.wait(5 * time.Minute)
		testkit.Equal(t, "denied at its end", u.do(Take, 1).Denied, false)

		locked("after an overdraft", u.do(Overdraw, 5), 15*time.Minute)
		locked("after a reset", u.do(Reset, 0), 0)
		u.limit = u.limit.Scaled(0.4)
		u.do(Take, 2)
		locked("after exceeding a shrunken limit", u.do(Take, 1), 0)
	})
}
