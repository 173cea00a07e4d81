package fallback

import (
	"testing"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func (d *daemon) lease(op buckets.Op, id buckets.LeaseID, cost int64, limits []buckets.Limit) *Request {
	r := new(Request)
	r.Begin(op, d.now())
	r.Lease = id
	r.Add(buckets.NewKey("", []byte("k")), limits, cost, Local)
	d.Do(r)
	return r
}

func TestLeasesThroughAnOutage(t *testing.T) {
	f, places := newFleet(t, 2), limit(buckets.InFlight, 4, time.Hour)
	a, b := f.daemons[0], f.daemons[1]
	for _, step := range []struct {
		what    string
		source  Source
		on      *daemon
		op      buckets.Op
		lease   buckets.LeaseID
		allowed bool
	}{
		{"before the outage", Redis, a, buckets.Take, 1, true},
		{"a share counts the earlier lease", Fallback, a, buckets.Take, 2, true},
		{"past the share", Fallback, a, buckets.Take, 3, false},
		{"the other share", Fallback, b, buckets.Take, 4, true},
		{"the other share", Fallback, b, buckets.Take, 5, true},
		{"past the other share", Fallback, b, buckets.Take, 6, false},
		{"a release", Fallback, b, buckets.Release, 4, true},
		{"a second release", Fallback, b, buckets.Release, 4, false},
		{"a renewal after it", Fallback, b, buckets.Renew, 4, false},
		{"the freed place", Fallback, b, buckets.Take, 7, true},
		{"another daemon's lease", Fallback, b, buckets.Release, 1, true},
		{"Redis has heard of a lease", Redis, b, buckets.Renew, 2, true},
		{"Redis has heard of a release", Redis, a, buckets.Renew, 1, false},
		{"the one free place", Redis, a, buckets.Take, 8, true},
		{"past the cap", Redis, b, buckets.Take, 9, false},
	} {
		if a.Source() != step.source {
			f.become(step.source)
		}
		testkit.Equal(t, step.what, step.on.lease(step.op, step.lease, 1, places).Allowed, step.allowed)
	}
	for _, id := range []buckets.LeaseID{2, 5, 7, 8} {
		testkit.Equal(t, "a release afterwards", a.lease(buckets.Release, id, 0, places).Allowed, true)
	}
	testkit.Equal(t, "free places", b.lease(buckets.Peek, 0, 0, places).Charges[0].Remaining, 4)
}

func TestAnAttemptComesBackOnceInAnOutage(t *testing.T) {
	f := newFleet(t, 2)
	limits := append(limit(buckets.InFlight, 100, time.Hour), limit(buckets.SlidingLog, 10, year)...)
	a := f.daemons[0]
	a.lease(buckets.Take, 1, 1, limits)
	f.become(Fallback)
	for id := range buckets.LeaseID(3) {
		testkit.Equal(t, "an attempt", a.lease(buckets.Take, 2+id, 1, limits).Allowed, true)
	}
	for _, id := range []buckets.LeaseID{1, 2, 2} {
		a.lease(buckets.Release, id, 1, limits)
	}
	f.become(Redis)
	testkit.Equal(t, "attempts that count", f.daemons[1].lease(buckets.Peek, 0, 0, limits).Charges[1].Used, 2)
}
