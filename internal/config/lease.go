package config

import (
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
)

const defaultLease = 30 * time.Second

func leaseLimit(name string, places int64, life time.Duration) buckets.Limit {
	return buckets.NewLimit(name, buckets.InFlight, float64(places), life, places, 1)
}

// CountsLeases reports whether the limit is a cap on requests in flight.
func (l *Limit) CountsLeases() bool { return l.Algorithm == buckets.InFlight }

// readInFlight reads a limit that has in_flight in place of a rate.
func readInFlight(t *table) (l Limit, ok bool) {
	for _, key := range []string{"rate", "algorithm", "burst", "adaptive", "block_for", "timezone"} {
		if t.has(key) {
			t.faultf(key, `does not go with in_flight: put the rate in a separate limit, as in limits = [{ in_flight = 3 }, { rate = "100/s" }]`)
		}
	}
	places := read(t, "in_flight", 0, wholeIn(1, buckets.MaxLeases))
	l.Name = read(t, "name", buckets.InFlight.String(), parseName)
	l.Limit = leaseLimit(l.Name, places, read(t, "lease", defaultLease, DurationIn(100*time.Millisecond, 24*time.Hour)))
	return l, places > 0
}

// readAttempts reads count_statuses, once the limits are read.
func (p *Policy) readAttempts(t *table) {
	for _, status := range readAll(t, "count_statuses", wholeIn(100, 599)) {
		p.CountStatuses = append(p.CountStatuses, int(status))
	}
	switch {
	case !t.has("count_statuses"):
		return
	case len(t.list("count_statuses")) == 0:
		t.faultf("count_statuses", "is empty, so no request would count: list the statuses that do, such as [401, 403]")
	case len(p.Limits) == 1 && p.Limits[0].CountsLeases():
		t.faultf("count_statuses", `has no effect on in_flight: add a limit with a rate, such as { rate = "5/min" }`)
	}
	for i := range p.Limits {
		p.Limits[i].Attempts = true
	}
	if !slices.ContainsFunc(p.Limits, func(l Limit) bool { return l.CountsLeases() }) {
		p.Pending = []buckets.Limit{leaseLimit("\x00pending", buckets.MaxCapacity, defaultLease)}
	}
}
