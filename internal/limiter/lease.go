package limiter

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/fallback"
)

// A Lease identifies an allowed request whose policies need to know how it ends. Its text holds
// everything that is needed to release it, so any daemon can do that. Keys are in it only as hashes.
type Lease struct {
	id    buckets.LeaseID
	parts []leasePart
}

// A leasePart is what the request took under one policy.
type leasePart struct {
	key      buckets.Key
	cost     int64
	policy   string
	supplied string // the caller-supplied limits, as joinSupplied encodes them
}

const (
	leaseFormat   = 1
	maxLeaseParts = 64
)

var errLease = errors.New("the text is not a lease")

func newLeaseID() buckets.LeaseID { return 1 + rand.N(buckets.MaxLeaseID) }

// grantLease gives an allowed request its lease, if any of its policies took one.
func (r *Request) grantLease() {
	var raw []byte
	for i := range r.subjects {
		s := &r.subjects[i]
		if s.Policy.leases == nil || s.cost == 0 || s.admitOnly || s.answer.Reason != OK {
			continue
		}
		if r.Unleased = r.lease == 0; r.Unleased {
			return
		}
		if life := s.Policy.leases[0].Period; raw == nil {
			raw, r.LeaseFor = binary.AppendUvarint(append(make([]byte, 0, 64), leaseFormat), uint64(r.lease)), life
		} else {
			r.LeaseFor = min(r.LeaseFor, life)
		}
		raw = binary.AppendUvarint(append(raw, s.key[:]...), uint64(s.cost))
		for _, text := range [...]string{s.Policy.Name, s.Policy.supplied} {
			raw = append(binary.AppendUvarint(raw, uint64(len(text))), text...)
		}
	}
	r.Lease = base64.RawURLEncoding.EncodeToString(raw)
}

// ParseLease reads an Outcome's Lease.
func ParseLease(text string) (Lease, error) {
	raw, err := base64.RawURLEncoding.DecodeString(text)
	valid := err == nil
	number := func(most uint64) int64 {
		n, size := binary.Uvarint(raw)
		if valid = valid && size > 0 && n <= most; !valid {
			return 0
		}
		raw = raw[size:]
		return int64(n)
	}
	take := func(n int64) (field []byte) {
		if valid = valid && n <= int64(len(raw)); valid {
			field, raw = raw[:n], raw[n:]
		}
		return field
	}
	valid = number(leaseFormat) == leaseFormat
	l := Lease{id: buckets.LeaseID(number(uint64(buckets.MaxLeaseID)))}
	for valid && len(raw) > 0 {
		var s leasePart
		copy(s.key[:], take(int64(len(s.key))))
		s.cost = number(2 * buckets.MaxCapacity)
		s.policy = string(take(number(uint64(len(raw)))))
		s.supplied = string(take(number(uint64(len(raw)))))
		l.parts = append(l.parts, s)
	}
	if !valid || l.id == 0 || len(l.parts) == 0 || len(l.parts) > maxLeaseParts {
		return Lease{}, errLease
	}
	return l, nil
}

// An Ending says how a request with a lease has ended.
type Ending struct {
	Lease  Lease
	Status int // the HTTP status of its response; with 0, for no response, the attempt stays counted
}

// Release frees the places of requests that have ended, and refunds the attempts whose status does not
// count. A lease that has expired or was already released changes nothing.
func (l *Limiter) Release(endings []Ending, now time.Time) {
	var trips []*fallback.Request
	for _, e := range endings {
		l.eachPart(e.Lease, buckets.Release, now, func(trip *fallback.Request, p *Policy, s leasePart) {
			switch {
			case p.CountStatuses == nil || e.Status == 0:
			case slices.Contains(p.CountStatuses, e.Status):
				addRates(trip, s.key, p.unscaled, 0) // only the unscaled limit can lock a key out
			default:
				addRates(trip, s.key, p.InForce(), s.cost)
			}
			trips = append(trips, trip)
		})
	}
	l.store.DoAll(trips)
}

// Renew restarts a lease's lifetime, and reports whether the lease is still held.
func (l *Limiter) Renew(lease Lease, now time.Time) (held bool) {
	var trips []*fallback.Request
	l.eachPart(lease, buckets.Renew, now, func(trip *fallback.Request, _ *Policy, _ leasePart) { trips = append(trips, trip) })
	l.store.DoAll(trips)
	return slices.ContainsFunc(trips, func(trip *fallback.Request) bool { return trip.Allowed })
}

// eachPart begins a request to the store for each of a lease's policies that still takes leases.
func (l *Limiter) eachPart(lease Lease, op buckets.Op, now time.Time, yield func(*fallback.Request, *Policy, leasePart)) {
	rules := l.rules.Load()
	for _, s := range lease.parts {
		p := rules.byName[s.policy]
		if p == nil || p.leases == nil {
			continue
		}
		if supplied, err := rules.withSupplied(p, s.supplied); err == nil { // a reload may have renamed a limit
			p = supplied
		}
		trip := new(fallback.Request)
		trip.Begin(op, now)
		trip.Lease = lease.id
		trip.Add(s.key, p.leases, 0, p.OnOutage)
		yield(trip, p, s)
	}
}

func addRates(trip *fallback.Request, key buckets.Key, s *Scaled, cost int64) {
	for i := range s.Limits {
		if s.Limits[i].Algorithm != buckets.InFlight {
			trip.Add(key, s.Limits[i:i+1], cost, s.Policy.OnOutage)
		}
	}
}
