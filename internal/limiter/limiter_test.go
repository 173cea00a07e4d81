package limiter

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const policies = `
[targets.api]
cpu = { source = "report", threshold = 80 }
[policies]
wide.limits = [{ rate = "100/h" }]
narrow.limits = [{ rate = "2/h" }]
plan.limits = [{ name = "minute", rate = "3/min" }, { name = "day", rate = "4/day", algorithm = "sliding_log" }]
vip = { limits = [{ rate = "1/h" }], exempt = ["internal-*"], overrides = { boss = "wide" } }
trial = { limits = [{ rate = "1/h" }], shadow = true }
ip = { limits = [{ rate = "1/h" }], key_type = "ip", exempt = ["10.0.0.0/8"], overrides = { "2001:db8:1::/64" = "wide" } }
queue.limits = [{ rate = "2/s", burst = 5, algorithm = "leaky_bucket" }]
jitter = { limits = [{ rate = "1/s" }], retry_jitter = "1s" }
adaptive = { target = "api", limits = [{ rate = "100/h" }, { rate = "1000/day", algorithm = "fixed_window" }] }
`

type rig struct {
	*Limiter
	t    *testing.T
	now  time.Time
	loop *controller.Loop
	cpu  float64
}

func newRig(t *testing.T) *rig {
	c, err := config.Parse("test", []byte(policies+listPolicies), config.Overrides{})
	testkit.OK(t, err)
	r := &rig{t: t, now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	r.Limiter = New(fallback.New(fallback.Options{MaxKeys: 1000, Now: func() time.Time { return r.now }, Log: testkit.Quiet}))
	r.loop = controller.NewLoop(controller.Options{Target: c.Targets[0].Target, Log: testkit.Quiet, Read: func() map[string]controller.Reading {
		return map[string]controller.Reading{"cpu": {Sum: r.cpu, Weight: 1}}
	}})
	r.Configure(c.Policies, &c.Routes, map[string]*controller.Gate{"api": r.loop.Gate()})
	return r
}

// do takes checks written as "policy key".
func (r *rig) do(op buckets.Op, cost int64, checks ...string) Decision {
	r.t.Helper()
	request := &Request{Op: op}
	for _, c := range checks {
		policy, key, _ := strings.Cut(c, " ")
		request.Checks = append(request.Checks, Check{Key: []byte(key), Policy: []byte(policy), Cost: cost})
	}
	d, err := r.Decide(request, r.now)
	testkit.OK(r.t, err)
	return d
}

func (r *rig) reasons(n int, checks ...string) string {
	var reasons []string
	for range n {
		reasons = append(reasons, r.do(buckets.Take, 1, checks...).Reason.String())
	}
	return strings.Join(reasons, " ")
}

func (r *rig) remaining(check string) int64 { return r.do(buckets.Peek, 0, check).Remaining }

func (r *rig) tick() { r.now = r.loop.Tick(r.t.Context(), r.now) }

func TestChecksPassOrFailTogether(t *testing.T) {
	r := newRig(t)
	testkit.Equal(t, "reasons", r.reasons(4, "wide all", "narrow acme"), "ok ok limited limited")
	testkit.Equal(t, "left of the wide limit", r.remaining("wide all"), 98)
	testkit.Equal(t, "the policy described", r.do(buckets.Take, 1, "wide all", "narrow other").Policy.Name, "narrow")
	testkit.Equal(t, "one key twice adds up", r.reasons(2, "narrow twice", "narrow twice"), "ok limited")
	testkit.Equal(t, "past the capacity", r.reasons(1, "narrow x", "narrow x", "narrow x"), "cost_exceeds_limit")
}

func TestTheAnswerDescribesTheTightestLimit(t *testing.T) {
	r := newRig(t)
	name := func(d Decision) string { return d.Policy.Limits[d.Index].Name }
	testkit.Equal(t, "closest to denying", name(r.do(buckets.Take, 3, "plan k")), "minute")
	testkit.Equal(t, "its wait", r.do(buckets.Take, 1, "plan k").RetryAfter, 20*time.Second)
	both := r.do(buckets.Take, 2, "plan k")
	testkit.Equal(t, "denying for longest", name(both), "day")
	testkit.Equal(t, "its wait", both.RetryAfter, 24*time.Hour)
	never := r.do(buckets.Take, 4, "plan k")
	testkit.Equal(t, "a cost that never fits", never.Reason, CostExceedsLimit)
	testkit.Equal(t, "its wait", never.RetryAfter, 0)
}

func TestExemptionsAndOverrides(t *testing.T) {
	r := newRig(t)
	testkit.Equal(t, "exempt", r.reasons(3, "vip internal-7"), "exempt exempt exempt")
	testkit.Equal(t, "exempt beside a limit", r.reasons(3, "vip internal-7", "narrow k"), "ok ok limited")
	testkit.Equal(t, "overridden", r.reasons(3, "vip boss"), "ok ok ok")
	testkit.Equal(t, "under the other policy", r.remaining("wide boss"), 97)
	testkit.Equal(t, "anyone else", r.reasons(2, "vip clerk"), "ok limited")
}

func TestShadowCountsAndNeverDenies(t *testing.T) {
	r := newRig(t)
	testkit.Equal(t, "alone", r.reasons(3, "trial k"), "ok shadow shadow")
	testkit.Equal(t, "beside a real limit", r.reasons(3, "trial j", "narrow j"), "ok shadow limited")
	testkit.Equal(t, "an oversized cost", r.do(buckets.Take, 9, "trial k").Reason, Shadow)
	testkit.Equal(t, "in a denied request", r.reasons(1, "trial fresh", "narrow j"), "limited")
	testkit.Equal(t, "which charged it nothing", r.remaining("trial fresh"), 1)
	trial, err := r.Policy([]byte("trial"))
	testkit.OK(t, err)
	testkit.Equal(t, "counted as shadow", trial.counts[Shadow][fallback.Memory].Load(), 4)
}

func TestAddressKeys(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct{ key, want string }{
		{"192.0.2.1", "ok"}, {"[::ffff:192.0.2.1]:80", "limited"}, {"192.0.2.2", "ok"},
		{"2001:db8::1", "ok"}, {"2001:db8::2", "limited"}, {"2001:db8:0:1::1", "ok"},
		{"::ffff:10.1.2.3", "exempt"}, {"2001:db8:1::5", "ok"}, {"2001:db8:1::6", "ok"},
	} {
		testkit.Equal(t, c.key, r.reasons(1, "ip "+c.key), c.want)
	}
	testkit.Equal(t, "an overridden /64 is still one client", r.do(buckets.Take, 1, "ip 2001:db8:1::7").Remaining, 97)
	_, err := r.Decide(&Request{Checks: []Check{{Key: []byte("k"), Policy: []byte("wide"), Cost: 1}, {Key: []byte("bob"), Policy: []byte("ip")}}}, r.now)
	_, named := errors.AsType[*NotAddressError](err)
	testkit.Equal(t, "a name is refused", named, true)
	testkit.Equal(t, "which charged nothing", r.remaining("wide k"), 100)
}

func TestDelayAndJitter(t *testing.T) {
	r := newRig(t)
	for i := range 3 {
		testkit.Equal(t, "delay", r.do(buckets.Take, 1, "narrow "+string(rune('a'+i)), "queue k").Delay, time.Duration(i)*500*time.Millisecond)
	}
	r.do(buckets.Take, 1, "jitter k")
	waits := map[time.Duration]bool{}
	for range 50 {
		wait := r.do(buckets.Take, 1, "jitter k").RetryAfter
		testkit.Between(t, "wait", wait, time.Second, 2*time.Second)
		waits[wait] = true
	}
	testkit.Between(t, "distinct waits", len(waits), 40, 50)
}

func TestACostAboveAScaledCapacityCanPassLater(t *testing.T) {
	r := newRig(t)
	pin := func(scale float64) {
		testkit.OK(t, r.loop.SetPin(t.Context(), &controller.Pin{Scale: scale, Until: r.now.Add(time.Hour)}))
		r.tick()
		r.tick()
	}
	pin(0.2)
	d := r.do(buckets.Take, 50, "adaptive k")
	testkit.Equal(t, "reason", d.Reason, Overload)
	testkit.Equal(t, "told to retry", d.RetryAfter > 0, true)
	testkit.Equal(t, "the bucket and the quota", [2]int64{d.Limits[0].Capacity, d.Limits[1].Capacity}, [2]int64{20, 1000})
	pin(1)
	testkit.Equal(t, "later", r.do(buckets.Take, 50, "adaptive k").Reason, OK)
}

func TestAShedRequestIsChargedNowhere(t *testing.T) {
	r, admitted := newRig(t), 0
	r.cpu = 1
	for range 12 {
		for range 5 {
			if r.do(buckets.Take, 1, "wide k", "adaptive k").Reason == OK {
				admitted++
			}
		}
		r.tick()
	}
	testkit.Between(t, "admitted of 60", admitted, 10, 45)
	testkit.Equal(t, "left of the wide limit", r.remaining("wide k"), int64(100-admitted))
}
