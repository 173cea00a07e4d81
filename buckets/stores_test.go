package buckets

import (
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// start is the beginning of a window of any period that divides a day.
var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).UnixMicro()

var algorithms = []Algorithm{TokenBucket, LeakyBucket, FixedWindow, SlidingWindow, SlidingLog}

// A store decides charges at a time of the test's choosing.
type store interface {
	apply(t *testing.T, op Op, now int64, charges []Charge) bool
}

type inMemory map[string]State

func (m inMemory) apply(_ *testing.T, op Op, now int64, charges []Charge) bool {
	for i, c := range charges {
		charges[i].State = m[string(appendName(nil, c.Key, c.Limit))]
	}
	allowed := Apply(op, now, charges)
	for _, c := range charges {
		m[string(appendName(nil, c.Key, c.Limit))] = c.State
	}
	return allowed
}

// inRedis runs the real script in a real Redis, with only its clock replaced.
// Keys expire on the test's clock too, if expiry is set.
type inRedis struct {
	*Redis
	server *testbed.Redis
	expiry map[string]int64
}

func newInRedis(t *testing.T) *inRedis {
	t.Helper()
	const clock = "local now = time[1] * MICRO + time[2]"
	if !strings.Contains(applySource, clock) {
		t.Fatal("the script no longer reads its clock as this test expects")
	}
	server := testkit.Redis(t)
	r := NewRedis(testkit.Conn(t, server.URL(), testbed.Patience), func(time.Duration) {})
	// Real TTLs would race with the test, so they are noted instead of set.
	r.script = redisconn.NewScript(strings.Replace(applySource, clock, `
local now = tonumber(call('GET', 'now'))
local function call(verb, key, ...)
  if verb == 'SET' then
    local value, unit, ttl = ...
    assert(unit == 'PX')
    redis.call('HSET', 'ttls', key, ttl)
    return redis.call('SET', key, value)
  end
  if verb == 'PEXPIRE' then
    local set = tonumber(redis.call('HGET', 'ttls', key))
    return redis.call('HSET', 'ttls', key, set and ('%d'):format(math.max(set, (...))) or 'GT' .. (...))
  end
  return redis.call(verb, key, ...)
end`, 1))
	return &inRedis{Redis: r, server: server}
}

func (r *inRedis) apply(t *testing.T, op Op, now int64, charges []Charge) bool {
	t.Helper()
	ctx, pipe := t.Context(), r.server.Client.Pipeline()
	pipe.Set(ctx, "now", now, 0)
	pipe.Del(ctx, "ttls")
	for key, end := range r.expiry {
		if now > end {
			pipe.Del(ctx, key)
			delete(r.expiry, key)
		}
	}
	_, err := pipe.Exec(ctx)
	testkit.OK(t, err)
	allowed, _, err := r.Apply(Call{Op: op, Charges: charges, Deadline: time.Now().Add(testbed.Patience), Now: now + (now%3-1)*(20*time.Hour).Microseconds()})
	testkit.OK(t, err)
	if r.expiry != nil {
		for key, ttl := range r.server.Client.HGetAll(ctx, "ttls").Val() {
			ttl, onlyLonger := strings.CutPrefix(ttl, "GT")
			d, err := time.ParseDuration(ttl + "ms")
			testkit.OK(t, err)
			if end := now + d.Microseconds(); !onlyLonger || end > r.expiry[key] {
				r.expiry[key] = end
			}
		}
	}
	return allowed
}

// bothStores runs a test in memory and in Redis.
func bothStores(t *testing.T, test func(t *testing.T, s store)) {
	t.Helper()
	t.Run("memory", func(t *testing.T) { test(t, inMemory{}) })
	t.Run("redis", func(t *testing.T) { test(t, newInRedis(t)) })
}

// A user is one key under one limit.
type user struct {
	t     *testing.T
	store store
	limit Limit
	now   int64
}

func newUser(t *testing.T, s store, a Algorithm, count float64, period time.Duration, capacity int64) *user {
	return &user{t, s, NewLimit("limit", a, count, period, capacity, 0.1), start}
}

func (u *user) wait(d time.Duration) { u.now += d.Microseconds() }

func (u *user) do(op Op, cost int64) Result {
	u.t.Helper()
	charges := []Charge{{Key: NewKey(u.t.Name(), nil), Limit: &u.limit, Cost: cost}}
	testkit.Equal(u.t, "allowed", u.store.apply(u.t, op, u.now, charges), !charges[0].Denied)
	return charges[0].Result
}

func (u *user) remaining() int64 { return u.do(Peek, 0).Remaining }

func eachAlgorithm(t *testing.T, test func(t *testing.T, s store, a Algorithm)) {
	t.Helper()
	bothStores(t, func(t *testing.T, s store) {
		for _, a := range algorithms {
			t.Run(a.String(), func(t *testing.T) { test(t, s, a) })
		}
	})
}
