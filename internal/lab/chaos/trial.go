package chaos

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testbed"
)

const (
	lead = time.Second // of load before the fault
	// Checks a second on a quota's key, and on the key of each of the user's policies.
	quotaRate  = 200
	policyRate = 50
	// maxInFlight bounds the load when answers stop coming.
	maxInFlight = 512
	// A quota counts as spent after this many denials in a row from Redis.
	spentAfter = 20
	// A daemon counts as recovered for good after this many answers in a row from Redis.
	recoveredAfter = 50
	// giveUp is the longest that a trial goes on after its fault has ended.
	giveUp = 30 * time.Second
)

// A trial is one fault under steady load, and what the clients saw.
type trial struct {
	fault
	fleet *fleet

	mu                     sync.Mutex
	began, broke, repaired time.Time
	ended                  time.Time
	checks, errors         int
	worst                  time.Duration
	machine                time.Duration // the reference daemon's longest delay
	fromRedis              []int         // by daemon: answers in a row from Redis since the fault ended
	fell, recovered        []time.Time   // by daemon: the first fallback answer, and the first answer from Redis after the last fallback answer
	keys                   []*key
	places                 places
}

// A key is the client of one policy, and what it was answered.
type key struct {
	policy   config.Policy
	admitted int
	early    int // admitted before the fault
	denials  int // in a row, from Redis, since the fault ended
}

func (k *key) rate() int {
	if isQuota(k.policy) || k.policy.Name == sourcePolicy.Name {
		return quotaRate
	}
	return policyRate
}

func (f *fleet) try(ctx context.Context, fault fault) (*trial, error) {
	if err := testbed.AwaitFleet(ctx, f.daemons); err != nil {
		return nil, fmt.Errorf("the daemons did not find Redis and each other: %w", err)
	}
	f.trials++
	t := &trial{fault: fault, fleet: f, began: time.Now(), fell: make([]time.Time, f.Daemons), recovered: make([]time.Time, f.Daemons)}
	t.fromRedis = make([]int, f.Daemons)
	var clients sync.WaitGroup
	stop := make(chan struct{})
	for _, p := range f.policies {
		k := &key{policy: p}
		t.keys = append(t.keys, k)
		clients.Go(func() { t.load(ctx, k, fmt.Sprint("trial-", f.trials), stop) })
	}
	clients.Go(func() { t.measureMachineDelay(ctx, stop) })
	var holders sync.WaitGroup
	holders.Go(func() { t.fillPlaces(ctx, fmt.Sprint("trial-", f.trials), stop) })
	defer func() {
		close(stop)
		clients.Wait()
		t.ended = time.Now()
		holders.Wait()
		for _, p := range f.proxies {
			p.Set(testbed.Fault{})
		}
	}()

	if err := testbed.Until(ctx, t.ready); err != nil {
		return nil, err
	}
	t.mark(&t.broke)
	if err := fault.play(ctx, f); err != nil {
		return nil, err
	}
	t.mark(&t.repaired)
	return t, testbed.Until(ctx, t.over)
}

// ready reports whether the first quota would run out half way through the fault.
func (t *trial) ready() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	first := t.keys[0]
	left := float64(first.policy.Limits[0].Capacity) - float64(first.admitted)
	return time.Since(t.began) >= lead && left <= quotaRate*t.length().Seconds()/2
}

func (t *trial) mark(at *time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	*at = time.Now()
}

func (t *trial) over() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	unspent := slices.ContainsFunc(t.keys, func(k *key) bool { return isQuota(k.policy) && k.denials < spentAfter })
	return !unspent && !slices.ContainsFunc(t.recovered, time.Time.IsZero) || time.Since(t.repaired) > giveUp
}

// load checks one key at a steady rate, on each daemon in turn, without waiting
// for answers.
func (t *trial) load(ctx context.Context, k *key, name string, stop <-chan struct{}) {
	ticker := time.NewTicker(time.Second / time.Duration(k.rate()))
	defer ticker.Stop()
	var checks sync.WaitGroup
	defer checks.Wait()
	slots := make(chan struct{}, maxInFlight)
	for n := 0; ; n++ {
		select {
		case <-stop:
			return
		case <-ticker.C:
		}
		slots <- struct{}{}
		checks.Go(func() {
			daemon, start := n%len(t.fleet.daemons), time.Now()
			r, err := t.fleet.daemons[daemon].Check(ctx, k.policy.Name, name)
			t.record(k, daemon, start, r, err)
			<-slots
		})
	}
}

func (t *trial) record(k *key, daemon int, start time.Time, r testbed.Response, err error) {
	now := time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.checks, t.worst = t.checks+1, max(t.worst, now.Sub(start))
	if err != nil {
		t.errors++
		return
	}
	if r.Allowed {
		k.admitted, k.denials = k.admitted+1, 0
		if t.broke.IsZero() {
			k.early++
		}
	}
	repaired := !t.repaired.IsZero() && start.After(t.repaired)
	switch {
	case k.policy.Name != sourcePolicy.Name:
		if repaired && !r.Allowed && r.Source == "redis" {
			k.denials++
		}
	case t.fromRedis[daemon] >= recoveredAfter:
	case r.Source == "fallback" && !t.broke.IsZero():
		t.recovered[daemon], t.fromRedis[daemon] = time.Time{}, 0
		if t.fell[daemon].IsZero() {
			t.fell[daemon] = now
		}
	case repaired:
		t.fromRedis[daemon]++
		if t.recovered[daemon].IsZero() {
			t.recovered[daemon] = now
		}
	}
}
