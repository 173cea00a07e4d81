package buckets

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const (
	day = 24 * time.Hour
	// token is how long a rate of 10,000 a day takes to earn one token.
	token = day / 10_000
)

func eachBucket(t *testing.T, test func(t *testing.T, s store, a Algorithm)) {
	t.Helper()
	bothStores(t, func(t *testing.T, s store) {
		for _, a := range []Algorithm{TokenBucket, LeakyBucket} {
			t.Run(a.String(), func(t *testing.T) { test(t, s, a) })
		}
	})
}

// A cutStep is an operation on a limit of 10,000 a day, after a wait.
type cutStep struct {
	wait      time.Duration
	scale     float64
	op        Op
	cost      int64
	remaining int64
	retry     time.Duration // 0 if it is allowed
}

func playCuts(t *testing.T, s store, a Algorithm, stories map[string][]cutStep) {
	t.Helper()
	for name, steps := range stories {
		t.Run(name, func(t *testing.T) {
			u := newUser(t, s, a, 10_000, day, 10_000)
			configured := u.limit
			for i, step := range steps {
				u.wait(step.wait)
				u.limit = configured.Scaled(step.scale)
				got, retry := u.do(step.op, step.cost), time.Duration(0)
				if got.Denied {
					retry = got.Next
				}
				testkit.Equal(t, fmt.Sprint("step ", i), fmt.Sprint(got.Remaining, retry), fmt.Sprint(step.remaining, step.retry))
			}
		})
	}
}

func TestACutBucket(t *testing.T) {
	stories := map[string][]cutStep{
		"gives its scaled burst, and then its scaled rate": {
			{0, 0.1, Take, 1000, 0, 0}, {0, 0.1, Take, 1, 0, 10 * token},
			{10 * token, 0.1, Take, 1, 0, 0}, {0, 0.1, Take, 5, 0, 50 * token}, {2 * day, 0.1, Peek, 1, 1000, 0},
		},
		"returns step by step": {
			{0, 0.1, Take, 1, 999, 0}, {0, 0.2, Take, 1, 1997, 0}, {0, 0.5, Take, 1, 4991, 0}, {0, 1, Peek, 1, 9997, 0},
		},
		"refills at the configured rate meanwhile": {
			{0, 1, Take, 5000, 5000, 0}, {100 * token, 0.1, Take, 1, 999, 0}, {0, 1, Peek, 1, 5099, 0},
		},
		"gives no more than the key has": {
			{0, 1, Take, 9990, 10, 0}, {0, 0.1, Take, 11, 10, token}, {0, 0.1, Take, 10, 0, 0}, {0, 1, Take, 1, 0, token},
		},
		"gives no second burst to a key that has used its own": {
			{0, 1, Take, 10_000, 0, 0}, {0, 0.1, Take, 1, 0, token}, {token, 0.1, Take, 1, 0, 0}, {0, 0.1, Take, 1, 0, 10 * token},
		},
		"gives no burst as its scale goes up and down": {
			{0, 0.5, Take, 5000, 0, 0}, {0, 0.1, Take, 1, 0, 10 * token},
			{10 * token, 0.1, Take, 1, 0, 0}, {0, 0.5, Take, 1, 0, 2 * token},
		},
		"is not renewed by a check at scale 1": {
			{0, 0.1, Take, 1000, 0, 0}, {0, 1, Take, 1, 8999, 0}, {0, 0.1, Take, 1, 0, 10 * token},
		},
		"takes a refund in full": {
			{0, 1, Take, 5000, 5000, 0}, {0, 0.1, Take, 400, 600, 0}, {0, 0.1, Refund, 100, 700, 0},
			{0, 0.1, Refund, 3000, 1000, 0}, {0, 1, Peek, 1, 7700, 0},
		},
		"makes no debt of a charge within the configured limit": {
			{0, 0.1, Overdraw, 6000, 0, 0}, {0, 0.1, Take, 1, 0, 10 * token}, {0, 1, Peek, 1, 4000, 0},
		},
		"pays a debt at the configured rate": {
			{0, 0.1, Overdraw, 10_500, 0, 0}, {0, 0.1, Take, 1, 0, 501 * token}, {0, 1, Take, 1, 0, 501 * token},
		},
		"is reset at any scale": {
			{0, 0.1, Take, 1000, 0, 0}, {0, 0.1, Reset, 0, 1000, 0},
			{0, 0.1, Take, 1000, 0, 0}, {0, 1, Reset, 0, 10_000, 0}, {0, 0.1, Peek, 1, 1000, 0},
		},
	}
	eachBucket(t, func(t *testing.T, s store, a Algorithm) { playCuts(t, s, a, stories) })
}

func TestQuotaReturnsWithTheLimit(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		playCuts(t, s, a, map[string][]cutStep{
			"after a check":  {{0, 0.1, Take, 1, 999, 0}, {0, 1, Peek, 1, 9999, 0}},
			"after a refund": {{0, 1, Take, 500, 9500, 0}, {0, 0.01, Refund, 450, map[bool]int64{true: 100, false: 50}[a.IsBucket()], 0}, {0, 1, Peek, 1, 9950, 0}},
			"after a charge": {{0, 1, Take, 5000, 5000, 0}, {0, 0.1, Overdraw, 2000, 0, 0}, {0, 1, Peek, 1, 3000, 0}},
		})
	})
}

func TestACutForgivesNothingThatIsOwed(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		u := newUser(t, s, a, 1000, day, 1000)
		cut := u.limit.Scaled(0.1)
		for _, want := range []int64{600, 1000} {
			charges := []Charge{{Key: NewKey(t.Name(), nil), Limit: &cut, Owed: 600}}
			s.apply(t, Peek, start, charges)
			testkit.Equal(t, "used and debt", fmt.Sprint(charges[0].Used, charges[0].Debt), fmt.Sprint(want, 0))
			testkit.Equal(t, "remaining", u.remaining(), 1000-want)
		}
	})
}

func TestACutLeakyBucketKeepsItsScaledPace(t *testing.T) {
	bothStores(t, func(t *testing.T, s store) {
		u := newUser(t, s, LeakyBucket, 10, time.Second, 100)
		configured := u.limit
		u.limit = configured.Scaled(0.1)
		for turn := range time.Duration(3) {
			testkit.Equal(t, "the delay", u.do(Take, 1).Delay, turn*time.Second)
		}
		u.limit = configured
		u.do(Take, 47)
		u.limit = configured.Scaled(0.1)
		testkit.Equal(t, "the delay behind a longer queue", u.do(Take, 1).Delay, 5*time.Second)
	})
}

// The model sees only the admitted costs, and knows nothing about scales.
func TestAnyMixOfScalesLeavesWhatWasNotSpent(t *testing.T) {
	eachBucket(t, func(t *testing.T, s store, a Algorithm) {
		for seed := range uint64(20) {
			r := rand.New(rand.NewPCG(seed, 4))
			configured := randomLimit(r, fmt.Sprint(seed), a)
			u, cut := &user{t, s, configured, start}, configured.Scaled(0.1+0.8*r.Float64())
			var all, whileCut []logEntry
			for step := range 60 {
				u.now += randomPause(r, &configured) / pick[int64](r, 1, 50, 1000)
				u.limit = pick(r, configured, cut)
				if cost := max(1, randomCost(r, &u.limit)); !u.do(Take, cost).Denied {
					all = append(all, logEntry{u.now, cost})
					if u.limit == cut {
						whileCut = append(whileCut, logEntry{u.now, cost})
					}
				}
				u.limit = configured
				room, _ := naiveRoom(&configured, all, u.now).Float64()
				testkit.Between(t, fmt.Sprint("remaining at seed ", seed, ", step ", step), float64(u.remaining()), max(0, room-1.001), room+1e-6)
				// The throttle's weight is rounded to a millionth.
				room, _ = naiveRoom(&cut, whileCut, u.now).Float64()
				testkit.Between(t, "room under the scaled limit", room, -1e-6*float64(cut.Capacity), MaxCapacity)
			}
		}
	})
}

// A cut must store the bucket exactly as scale 1 does, so that a daemon without throttles can read it.
func TestACutStoresTheBucketAsScale1Does(t *testing.T) {
	r := newInRedis(t)
	for _, a := range []Algorithm{TokenBucket, LeakyBucket} {
		stored := func(scale float64) (value string, keys int64) {
			testkit.OK(t, r.server.Client.FlushAll(t.Context()).Err())
			u := newUser(t, r, a, 10_000, day, 10_000)
			u.limit = u.limit.Scaled(scale)
			u.do(Take, 700)
			u.wait(time.Minute)
			u.do(Take, 7)
			name := appendName([]byte(r.conn.Prefix()), NewKey(t.Name(), nil), &u.limit)
			return r.server.Client.Get(t.Context(), string(name)).Val(), r.server.Client.HLen(t.Context(), "ttls").Val()
		}
		whole, keys := stored(1)
		testkit.Equal(t, "bytes and keys at scale 1", fmt.Sprint(len(whole), keys), "12 1")
		cut, keys := stored(0.1)
		testkit.Equal(t, "the value under a cut", cut, whole)
		testkit.Equal(t, "keys under a cut", keys, 2)
	}
}
