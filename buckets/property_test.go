package buckets

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func randomLimit(r *rand.Rand, name string, a Algorithm) Limit {
	period := pick(r, ms, 7*ms, time.Second, 10*time.Second, time.Minute, 24*time.Hour)
	capacity := pick[int64](r, 1, 2, 5, 30, 1000, 300_000_000, MaxCapacity/2)
	if a == SlidingLog {
		capacity = min(capacity, 1000)
	}
	count := float64(capacity)
	if a.IsBucket() {
		count *= pick(r, 0.1, 1.0/3, 1, 1, 1.7)
	}
	return NewLimit(name, a, count, period, capacity, 0.1)
}

// randomVariant adds lockouts to some limits, and a calendar to some fixed windows.
func randomVariant(t *testing.T, r *rand.Rand, name string, a Algorithm) Limit {
	l := randomLimit(r, name, a)
	if a == FixedWindow && r.IntN(2) == 0 {
		unit := pick(r, Day, Week, Month, Year)
		l = NewLimit(name, a, l.Count, unit.Length(), l.Capacity, 0.1).On(Calendar{unit, zone(t, pick(r, "UTC", "Europe/Berlin", "America/Havana"))})
	}
	l.BlockFor = pick(r, 0, 0, l.Period/2, min(3*l.Period, MaxPeriod))
	return l
}

func randomPause(r *rand.Rand, l *Limit) int64 {
	period := float64(min(l.Period, 30*24*time.Hour).Microseconds()) // a bucket's stored time wraps after four years
	return int64(pick(r, 0, 0, 1, r.Float64()*period/l.Count*2, r.Float64()*period/3, period, r.Float64()*period*12))
}

func randomCost(r *rand.Rand, l *Limit) int64 {
	return pick(r, 0, 1, 1, 1, 1+r.Int64N(l.Capacity), 1+r.Int64N(l.Capacity)/4, l.Capacity)
}

// Odd seeds also step the clock back and change the limits. Even seeds let
// Redis's keys expire while Go's never do, so a key that expired with state in
// it would show as a difference. Seeds from 160 on change the scale at every other step.
func TestLuaAndGoAgree(t *testing.T) {
	lua := newInRedis(t)
	for seed := range uint64(240) {
		r, memory, now, wild := rand.New(rand.NewPCG(seed, 1)), inMemory{}, start, seed%2 == 1
		lua.expiry = nil
		if !wild {
			lua.expiry = map[string]int64{}
		}
		key := NewKey(fmt.Sprint(seed), nil)
		configured := []Limit{randomVariant(t, r, "a", algorithms[seed/2%5]), randomVariant(t, r, "b", pick(r, algorithms...))}[:1+r.IntN(2)]
		limits := slices.Clone(configured)
		for step := range 120 {
			i := r.IntN(len(limits))
			now += randomPause(r, &limits[i])
			change := r.IntN(12)
			if seed >= 160 && change > 6 {
				change = 0
			}
			switch change {
			case 0:
				limits[i] = configured[i].Scaled(pick(r, 0.1, 0.1+r.Float64(), 1, 2))
			case 1:
				if wild {
					now -= randomPause(r, &limits[i])
				}
			case 2:
				if wild && r.IntN(4) == 0 {
					configured[i] = randomLimit(r, "ab"[i:i+1], pick(r, limits[i].Algorithm, pick(r, algorithms...)))
					configured[i].BlockFor = limits[i].BlockFor
					limits[i] = configured[i]
				}
			}
			op := pick(r, Take, Take, Take, Take, Take, Take, Peek, Refund, pick(r, Refund, Overdraw), pick(r, Take, Overdraw, Reset))
			var ours []Charge
			for i := range limits {
				ours = append(ours, Charge{Key: key, Limit: &limits[i], Cost: randomCost(r, &limits[i]), Owed: pick[int64](r, 0, 0, 0, 0, 0, 0, 0, 3)})
				if r.IntN(10) == 0 {
					ours[i].Amends = Amends{Cleared: r.IntN(3) == 0, Returned: randomCost(r, &limits[i]), LockedAt: pick(r, 0, now+5, now-randomPause(r, &limits[i]))}
				}
				ours[i].Firm, ours[i].Lenient = r.IntN(3) == 0, r.IntN(5) == 0
				if !op.Deniable() {
					ours[i].Cost = min(ours[i].Cost*pick[int64](r, 1, 1, 3, 50), MaxCapacity)
				}
			}
			theirs := slices.Clone(ours)
			inGo, inLua := memory.apply(t, op, now, ours), lua.apply(t, op, now, theirs)
			for i := range ours {
				if inGo != inLua || ours[i].Result != theirs[i].Result {
					t.Fatalf("seed %d, step %d, op %d, cost %d, %+v:\n Go  %+v\n Lua %+v", seed, step, op, ours[i].Cost, limits[i], ours[i].Result, theirs[i].Result)
				}
			}
		}
	}
}

// Lease IDs come from a small set, so the same lease is also taken, ended and renewed twice. On odd
// seeds, the rate limit beside the leases counts attempts. On every third seed, it is a
// caller-supplied token bucket whose size changes.
func TestLuaAndGoAgreeOnLeasesAndCallerSuppliedLimits(t *testing.T) {
	lua, seen := newInRedis(t), map[string]int{}
	for seed := range uint64(90) {
		r, memory, now := rand.New(rand.NewPCG(seed, 4)), inMemory{}, start
		back := -r.Int64N(1e6) // as above, either the clock steps back or keys expire
		if lua.expiry = nil; seed%5 > 1 {
			back, lua.expiry = 0, map[string]int64{}
		}
		key, usual := NewKey(fmt.Sprint(seed), nil), NewLimit("rate", pick(r, algorithms...), 4, time.Minute, 4, 0.1)
		if seed%3 == 0 {
			usual.Algorithm = TokenBucket
		}
		for step := range 120 {
			now += pick(r, 0, 0, 1, r.Int64N(3e6), r.Int64N(3e6), 10e6, pick(r, 0, back, r.Int64N(200e6)))
			places, rate := NewLimit("cap", InFlight, 1, 10*time.Second, pick[int64](r, 3, 3, 3, 1), 1), usual
			if size := pick[int64](r, 2, 4, 9, 9); seed%3 == 0 {
				rate = NewLimit("rate", TokenBucket, float64(size), time.Minute, size, 0.001).InPlaceOf(&usual)
			}
			rate.Attempts, rate.BlockFor = seed%2 == 1, 20*time.Second
			rate = rate.Scaled(pick(r, 1, 1, 1, 1, 1, 1, 0.5, 2))
			op := pick(r, Take, Take, Take, Take, Release, Release, Release, Renew, Peek, pick(r, Refund, Overdraw, pick(r, Overdraw, Reset)))
			ours := []Charge{{Key: key, Limit: &places, Cost: pick[int64](r, 1, 1, 1, 0), Lease: randomLease(r)}}
			for r.IntN(8) == 0 {
				ours[0].Changes = append(ours[0].Changes, LeaseChange{1 + randomLease(r)%4, pick(r, 0, now+5, now-r.Int64N(15e6))})
			}
			ours[0].Cleared = r.IntN(50) == 0
			if op != Renew {
				ours = append(ours, Charge{Key: key, Limit: &rate, Cost: min(rate.Capacity, pick[int64](r, 0, 1, 1, 3))})
			}
			if op == Take && r.IntN(2) == 0 {
				slices.Reverse(ours)
			}
			theirs := slices.Clone(ours)
			inGo, inLua := memory.apply(t, op, now, ours), lua.apply(t, op, now, theirs)
			for i := range ours {
				if inGo != inLua || ours[i].Result != theirs[i].Result {
					t.Fatalf("seed %d, step %d, op %d, %+v:\n Go  %+v\n Lua %+v", seed, step, op, *ours[i].Limit, ours[i].Result, theirs[i].Result)
				}
				seen[fmt.Sprint(op, ours[i].Limit.Algorithm == InFlight, ours[i].Denied, ours[i].Locked == rate.BlockFor)]++
				seen["shortfalls"] += int(bit(ours[i].Limit.usualCapacity > 0 && ours[i].State.n < 0))
			}
		}
	}
	for what, outcome := range map[string]string{
		"full caps": fmt.Sprint(Take, true, true, false), "releases": fmt.Sprint(Release, true, false, false), "second releases": fmt.Sprint(Release, true, true, false),
		"renewals": fmt.Sprint(Renew, true, false, false), "lockouts by a release": fmt.Sprint(Release, false, false, true), "shortfalls": "shortfalls",
	} {
		testkit.Between(t, what+" tried", seen[outcome], 5, 1e5)
	}
}

// randomLease includes IDs whose bytes occur inside other entries of a log.
func randomLease(r *rand.Rand) LeaseID {
	return pick[LeaseID](r, 0, 1, 2, 3, 4, 1<<8, 1<<40, MaxLeaseID)
}

// naiveRoom works a limit's room out from every admission so far, in exact arithmetic.
func naiveRoom(l *Limit, admitted []logEntry, now int64) *big.Rat {
	period, capacity := l.Period.Microseconds(), big.NewRat(l.Capacity, 1)
	since := func(from, to int64) (cost int64) {
		for _, a := range admitted {
			if from <= a.at && a.at < to {
				cost += a.cost
			}
		}
		return cost
	}
	window := now - now%period
	switch l.Algorithm {
	case FixedWindow:
		return big.NewRat(l.Capacity-since(window, now+1), 1)
	case SlidingLog:
		return big.NewRat(l.Capacity-since(now-period+1, now+1), 1)
	case SlidingWindow:
		faded := new(big.Int).Mul(big.NewInt(since(window-period, window)), big.NewInt(window+period-now))
		return big.NewRat(l.Capacity-since(window, now+1)-faded.Quo(faded, big.NewInt(period)).Int64(), 1)
	default: // no stretch of time may hold more than the burst and the rate allow
		least, rate := capacity, new(big.Rat).Quo(new(big.Rat).SetFloat64(l.Count), big.NewRat(period, 1))
		for _, a := range admitted {
			room := new(big.Rat).Mul(rate, big.NewRat(now-a.at, 1))
			room.Add(room, big.NewRat(l.Capacity-since(a.at, now+1), 1))
			if room.Cmp(least) < 0 {
				least = room
			}
		}
		return least
	}
}

func TestAlgorithmsMatchANaiveModel(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		for seed := range uint64(12) {
			r := rand.New(rand.NewPCG(seed, 2))
			u := &user{t, s, randomLimit(r, fmt.Sprint(seed), a), start}
			var admitted []logEntry
			for step := range 60 {
				u.now += randomPause(r, &u.limit)
				cost := max(1, randomCost(r, &u.limit))
				room, _ := naiveRoom(&u.limit, admitted, u.now).Float64()
				// The room is never above the model's, and is below it by at most the rounding of
				// each write.
				slack := 1e-6 * float64(len(admitted)+1)
				got := u.do(Take, cost)
				if !got.Denied && room < float64(cost)-1e-6 || got.Denied && room >= float64(cost)+slack {
					t.Fatalf("seed %d, step %d: cost %d with room for %f gave %+v under %+v", seed, step, cost, room, got, u.limit)
				}
				if !got.Denied {
					admitted = append(admitted, logEntry{u.now, cost})
				}
			}
		}
	})
}

func TestWaitsAreEnoughAndNoLonger(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, s store, a Algorithm) {
		denials := 0
		for seed := range uint64(12) {
			r := rand.New(rand.NewPCG(seed, 3))
			u := &user{t, s, randomVariant(t, r, fmt.Sprint(seed), a), start}
			configured := u.limit
			for range 40 {
				u.now += randomPause(r, &u.limit) / pick[int64](r, 1, 50, -50)
				u.limit = configured.Scaled(pick(r, 1, 1, 0.3))
				cost := max(1, randomCost(r, &u.limit))
				if r.IntN(8) == 0 {
					u.do(Overdraw, 2*cost)
				}
				got, later := u.do(Take, cost), *u
				later.wait(got.Reset)
				testkit.Equal(t, "remaining after the reset time", later.remaining(), u.limit.Capacity)
				if !got.Denied {
					continue
				}
				denials++
				later.now = u.now + got.Next.Microseconds()
				testkit.Equal(t, "denied after the retry time", later.do(Peek, cost).Denied, false)
				later.wait(-min(got.Next, ms))
				testkit.Equal(t, "denied just before it", later.do(Peek, cost).Denied, true)
			}
		}
		testkit.Between(t, "denials tried", denials, 30, 480)
	})
}
