package chaos

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// One key has an in_flight limit. Twice as many clients as the key has places keep it full.
// One more client holds a single lease for the whole trial, by renewing it.

const (
	placesPolicy    = "(in flight)"
	placesPerDaemon = 2
	leaseLife       = 1500 * time.Millisecond // shorter than the usual outage
	holdFor         = 50 * time.Millisecond
)

// places is what the clients of that key saw.
type places struct {
	running, most int
	lost          bool // the renewed lease was not held at the end
	stuck         int  // places that were still taken when every lease should have expired
}

func (f *fleet) places() int { return placesPerDaemon * f.Daemons }

// mostInFlight returns how many requests may run at once. One daemon may have given out every
// place when the fault begins, and each of the others then has its share.
func (t *trial) mostInFlight() int {
	all, others := t.fleet.places(), t.fleet.Daemons-1
	switch {
	case t.harmless:
		return all
	case !t.fleet.Config.Fallback.Split:
		return all + all*max(1, others)
	case t.forgets:
		return 2 * all
	}
	return all + placesPerDaemon*others
}

// fillPlaces keeps the key full until stop is closed, and then checks that every place becomes free.
func (t *trial) fillPlaces(ctx context.Context, key string, stop <-chan struct{}) {
	daemons := t.fleet.daemons
	kept := t.takePlace(ctx, daemons[0], key)
	var clients sync.WaitGroup
	for i := range 2 * t.fleet.places() {
		// Every other client releases on another daemon, as behind a load balancer.
		from, to := daemons[i%len(daemons)], daemons[(i+i%2)%len(daemons)]
		clients.Go(func() {
			for !stopped(stop) {
				lease := t.takePlace(ctx, from, key)
				time.Sleep(holdFor)
				t.freePlace(ctx, to, lease)
			}
		})
	}
	held := true
	for last := false; !last; time.Sleep(holdFor) {
		last = stopped(stop)
		r, _ := daemons[0].Do(ctx, http.MethodPost, "/renew", fmt.Sprintf(`{"lease":%q}`, kept))
		held = r.Status == http.StatusNoContent
	}
	t.freePlace(ctx, daemons[0], kept)
	clients.Wait()

	var r testbed.Response
	for end, last := time.Now().Add(leaseLife+maxRecovery), false; !last && r.Remaining < int64(t.fleet.places()) && ctx.Err() == nil; time.Sleep(holdFor) {
		last = time.Now().After(end)
		r, _ = daemons[0].Do(ctx, http.MethodPost, "/check", fmt.Sprintf(`{"key":%q,"policy":%q,"peek":true}`, key, placesPolicy))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.places.lost, t.places.stuck = !held, t.fleet.places()-int(r.Remaining)
}

func stopped(stop <-chan struct{}) bool {
	select {
	case <-stop:
		return true
	default:
		return false
	}
}

// takePlace returns a lease, or "" if there is no place.
func (t *trial) takePlace(ctx context.Context, d *testbed.Daemon, key string) (lease string) {
	r, err := d.Check(ctx, placesPolicy, key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil {
		t.errors++
	}
	if r.Lease != "" {
		t.places.running++
		t.places.most = max(t.places.most, t.places.running)
	}
	return r.Lease
}

func (t *trial) freePlace(ctx context.Context, d *testbed.Daemon, lease string) {
	if lease == "" {
		return
	}
	t.mu.Lock()
	t.places.running--
	t.mu.Unlock()
	if r, _ := d.Do(ctx, http.MethodPost, "/release", fmt.Sprintf(`{"lease":%q}`, lease)); r.Status != http.StatusNoContent {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.errors++
	}
}
