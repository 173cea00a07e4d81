package buckets

import (
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const ms = time.Millisecond

func TestReferenceTraces(t *testing.T) {
	traces := map[Algorithm]struct {
		count float64
		every time.Duration
		want  string
	}{
		TokenBucket:   {2, 201 * ms, "AAAAAAADADADDADADDAD"},
		LeakyBucket:   {2, 201 * ms, "AAAAAAADADADDADADDAD"},
		FixedWindow:   {5, 101 * ms, "AAAAADDDDDAAAAADDDDD"},
		SlidingLog:    {5, 101 * ms, "AAAAADDDDDAAAAADDDDD"},
		SlidingWindow: {5, 101 * ms, "AAAAADDDDDADADADADAD"},
	}
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		trace := traces[a]
		u, got, released := newUser(t, s, a, trace.count, time.Second, 5), "", start
		for range trace.want {
			r := u.do(Take, 1)
			if r.Denied {
				got += "D"
			} else if got += "A"; a == LeakyBucket {
				testkit.Equal(t, "release time", u.now+r.Delay.Microseconds(), released)
				released += 500_000
			}
			u.wait(trace.every)
		}
		testkit.Equal(t, "answers", got, trace.want)
	})
}

func TestOperations(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		u := newUser(t, s, a, 10, time.Hour, 10)
		for i, step := range []struct {
			op        Op
			cost      int64
			denied    bool
			remaining int64
		}{
			{Peek, 4, false, 10},
			{Take, 4, false, 6},
			{Take, 7, true, 6},
			{Peek, 7, true, 6},
			{Take, 6, false, 0},
			{Take, 0, false, 0},
			{Refund, 3, false, 3},
			{Refund, MaxCapacity, false, 10},
			{Take, 10, false, 0},
			{Reset, 0, false, 10},
		} {
			if r := u.do(step.op, step.cost); r.Denied != step.denied || r.Remaining != step.remaining {
				t.Errorf("step %d: got %+v, want %+v", i, r, step)
			}
		}
	})
}

func TestDenialChargesNothing(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		wide, narrow := NewLimit("wide", a, 10, time.Hour, 10, 1), NewLimit("narrow", TokenBucket, 1, time.Hour, 1, 1)
		key := NewKey(t.Name(), nil)
		for i := range 5 {
			charges := []Charge{{Key: key, Limit: &wide, Cost: 1}, {Key: key, Limit: &narrow, Cost: 1}}
			testkit.Equal(t, "allowed", s.apply(t, Take, start, charges), i == 0)
			testkit.Equal(t, "remaining in the wide limit", charges[0].Remaining, 9)
		}
	})
}

func TestDebtIsTakenAsFarAsItFits(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		l := NewLimit("l", a, 10, time.Hour, 10, 1)
		for _, step := range []struct{ owed, remaining int64 }{{3, 6}, {100, 0}} {
			charges := []Charge{{Key: NewKey(t.Name(), nil), Limit: &l, Cost: 1, Owed: step.owed}}
			testkit.Equal(t, "allowed", s.apply(t, Take, start, charges), step.remaining > 0)
			testkit.Equal(t, "remaining", charges[0].Remaining, step.remaining)
		}
	})
}

func TestRoundingNeitherLosesNorAddsRefill(t *testing.T) {
	for name, c := range map[string]struct {
		count        float64
		period, step time.Duration
		capacity     int64
		steps        int64
		want         int64
	}{
		"one a day, polled hourly":      {1, 24 * time.Hour, time.Hour + 7*time.Microsecond, 100, 24 * 30, 30},
		"seven a year":                  {7, MaxPeriod, 24*time.Hour + time.Microsecond, 100, 732, 14}, // a write can cost 1 µs
		"a third of a token each step":  {3, time.Second, 111_111 * time.Microsecond, 10, 901, 300},
		"a billion a second, by the µs": {1e9, time.Second, time.Microsecond, MaxCapacity, 500, 500_000},
	} {
		t.Run(name, func(t *testing.T) {
			bothStores(t, func(t *testing.T, s store) {
				u, got := newUser(t, s, TokenBucket, c.count, c.period, c.capacity), int64(0)
				u.do(Take, c.capacity)
				for range c.steps {
					u.wait(c.step)
					if n := u.remaining(); !u.do(Take, max(n, 1)).Denied {
						got += n
					}
				}
				testkit.Equal(t, "tokens earned", got, c.want)
			})
		})
	}
}

func TestScalingShrinksABucketAndGivesNothingAway(t *testing.T) {
	bothStores(t, func(t *testing.T, s store) {
		u := newUser(t, s, TokenBucket, 100, time.Second, 200)
		configured := u.limit
		u.do(Take, 1)
		u.limit = configured.Scaled(0.1)
		testkit.Equal(t, "after shrinking", u.do(Take, 1).Remaining, 19)
		u.limit = configured
		testkit.Equal(t, "after growing", u.remaining(), 198)
		u.limit = configured.Scaled(2)
		testkit.Equal(t, "after growing past the configured size", u.remaining(), 198)
		u.wait(100 * ms)
		testkit.Equal(t, "after refilling", u.remaining(), 218)
	})
	small := NewLimit("", TokenBucket, 2, time.Second, 2, 0.1).Scaled(0.1)
	testkit.Equal(t, "least capacity", small.Capacity, 1)
	testkit.Equal(t, "capacity at 0.29", NewLimit("", FixedWindow, 100, time.Second, 100, 0.1).Scaled(0.29).Capacity, 29)
}

func TestStateSurvivesChangesOfTheLimit(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		u := newUser(t, s, a, 10, time.Minute, 10)
		u.wait(90 * time.Second)
		u.do(Take, 8)

		u.limit = NewLimit("limit", a, 10, 24*time.Hour, 10, 1)
		testkit.Equal(t, "with a longer period", u.remaining(), 2)
		u.limit = NewLimit("limit", a, 1, time.Second, 1, 1)
		u.wait(2 * time.Second)
		testkit.Equal(t, "with a shorter period, once that has passed", u.remaining(), 1)
		u.limit = NewLimit("limit", (a+1)%5, 10, time.Minute, 10, 1)
		testkit.Equal(t, "with another algorithm", u.remaining(), 10)
	})
}

func TestClockSteppingBackRefillsNothingTwice(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		u := newUser(t, s, a, 10, time.Second, 10)
		u.do(Take, 9)
		u.wait(-time.Minute)
		testkit.Equal(t, "a minute back", u.do(Take, 1).Remaining, 0)
		u.wait(time.Minute)
		testkit.Equal(t, "back where it was", u.remaining(), 0)
	})
}

func TestBucketTimeWraps(t *testing.T) {
	bothStores(t, func(t *testing.T, s store) {
		u := newUser(t, s, TokenBucket, 1, time.Second, 10)
		u.now = 7<<48 - 1_500_000
		u.do(Take, 10)
		u.wait(3 * time.Second)
		testkit.Equal(t, "remaining", u.remaining(), 3)
	})
}

func TestKeysAndLimitsShareNoName(t *testing.T) {
	names := map[string]bool{}
	limits := []Limit{NewLimit("a", TokenBucket, 1, time.Second, 1, 1), NewLimit("a", LeakyBucket, 1, time.Second, 1, 1), NewLimit("a:", TokenBucket, 1, time.Second, 1, 1)}
	pairs := [][2]string{{"a", "b:c"}, {"a:b", "c"}, {"ab", "c"}, {"a", "bc"}, {"a", "{b}c"}, {"a", "b\x00c"}, {"", "abc"}}
	for _, p := range pairs {
		for i := range limits {
			key := NewKey(p[0], []byte(p[1]))
			name := string(appendName(nil, key, &limits[i]))
			names[name] = true
			testkit.Equal(t, "hash tag", name[:5], string(appendName(nil, key, &limits[0]))[:5])
		}
	}
	testkit.Equal(t, "distinct names", len(names), len(pairs)*len(limits))
}
