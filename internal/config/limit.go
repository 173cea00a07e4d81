package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // for hosts without zone files

	"github.com/adaptived/adaptived/buckets"
)

// MaxLimits bounds the limits of one policy.
const MaxLimits = 8

// readLimits reads a policy's limits. target is nil if the policy has none.
func readLimits(policy *table, target *Target) (limits []Limit) {
	items := policy.list("limits")
	if len(items) == 0 || len(items) > MaxLimits {
		policy.faultf("limits", `a policy needs 1 to %d limits, as in limits = [{ rate = "100/s" }]`, MaxLimits)
	}
	for i, item := range items {
		if item.fields == nil {
			policy.faults.add(item.line, policy.pathTo("limits")+`: each limit is a table, such as { rate = "100/s" }`)
			continue
		}
		t := policy.child(fmt.Sprintf("%s[%d]", policy.pathTo("limits"), i+1), item)
		l, ok := readLimit(t, target)
		if !ok {
			continue
		}
		if l.CountsLeases() && slices.ContainsFunc(limits, func(other Limit) bool { return other.CountsLeases() }) {
			t.faultf("in_flight", "a policy has only one cap on requests in flight")
			continue
		}
		sameName := func(other Limit) bool { return other.Name == l.Name }
		if !t.has("name") && slices.ContainsFunc(limits, sameName) {
			l.Name += "-" + l.Algorithm.String() // only the label needs this; the stored state already differs by algorithm
		}
		if slices.ContainsFunc(limits, func(other Limit) bool { return sameName(other) || other.SharesState(&l.Limit) }) {
			t.faultf("name", "would share its name, and so its count, with an earlier limit: give each a name of its own")
		}
		limits = append(limits, l)
	}
	return limits
}

func readLimit(t *table, target *Target) (l Limit, ok bool) {
	if t.has("in_flight") {
		return readInFlight(t)
	}
	if !t.has("rate") {
		t.faultf("", `needs a rate, such as rate = "100/s", or a cap, such as in_flight = 3`)
	}
	if t.has("lease") {
		t.faultf("lease", "applies only to a limit with in_flight")
	}
	r := read(t, "rate", rate{}, parseRate)
	algorithm := read(t, "algorithm", buckets.TokenBucket, oneOf(
		buckets.TokenBucket, buckets.LeakyBucket, buckets.FixedWindow, buckets.SlidingWindow, buckets.SlidingLog))
	capacity := read(t, "burst", max(1, int64(r.count)), wholeIn(1, buckets.MaxCapacity))
	calendar := readCalendar(t, r, algorithm)
	blockFor := read(t, "block_for", 0, DurationIn(time.Millisecond, buckets.MaxPeriod))
	l.Name = periodName(r.period)
	if r.unit >= buckets.Month {
		l.Name = r.unit.String()
	}
	l.Name = read(t, "name", l.Name, parseName)
	l.Adaptive = read(t, "adaptive", algorithm.IsBucket() && target != nil, oneOf(true, false))

	l.minScale, l.maxScale, l.hasBurst = 1, 1, t.has("burst")
	if l.Adaptive && target == nil {
		t.faultf("adaptive", `needs a target to follow: add target = "…" to the policy, or remove it`)
	} else if l.Adaptive {
		l.minScale, l.maxScale = target.MinScale, target.MaxScale
	}
	if !algorithm.IsBucket() && t.has("burst") {
		t.faultf("burst", "a %s has no burst, as its whole count can be spent at once: remove it, or use a token_bucket", algorithm)
	}
	if r.count == 0 {
		return l, false
	}
	if err := l.size(algorithm, r, capacity); err != nil {
		t.faultf("rate", "%v", err)
	}
	l.BlockFor = blockFor
	if calendar.Unit != 0 {
		l.Limit = l.On(calendar)
	}
	if t.has("timezone") {
		l.zone = calendar.Zone
	}
	return l, true
}

// size gives the limit its rate and capacity. An error says why they cannot be counted exactly.
func (l *Limit) size(algorithm buckets.Algorithm, r rate, capacity int64) error {
	l.Limit = buckets.NewLimit(l.Name, algorithm, r.count, r.period, capacity, l.minScale)
	switch largest := float64(capacity) * l.maxScale; {
	case !algorithm.IsBucket() && r.count != math.Trunc(r.count):
		return fmt.Errorf(`a %s counts whole requests: use a longer period, as in "1/2s"`, algorithm)
	case algorithm == buckets.SlidingLog && largest > buckets.MaxLogCapacity:
		return fmt.Errorf("a sliding_log holds at most %d entries, and this one could need %.0f: use a sliding_window", buckets.MaxLogCapacity, largest)
	case largest > buckets.MaxCapacity:
		return errors.New("at max_scale the capacity would exceed 1,000,000,000: count in larger units")
	case float64(capacity)/r.count*float64(r.period) > float64(buckets.MaxPeriod):
		return errors.New("the bucket would take more than 366 days to fill: raise the rate, or lower the burst")
	}
	return nil
}

// readCalendar returns the zero Calendar for windows of a fixed length.
func readCalendar(t *table, r rate, algorithm buckets.Algorithm) buckets.Calendar {
	zone := read(t, "timezone", time.UTC, parseZone)
	switch zoned := t.has("timezone"); {
	case r.count == 0 || !zoned && r.unit < buckets.Month:
	case algorithm != buckets.FixedWindow && r.unit >= buckets.Month:
		t.faultf("rate", `a %s has no fixed length: add algorithm = "fixed_window" to follow the calendar, or give it in days, such as "%s"`, r.unit, formatPeriod(r.period))
	case algorithm != buckets.FixedWindow:
		t.faultf("timezone", `a %s has no windows that could follow a calendar: use algorithm = "fixed_window", or remove it`, algorithm)
	case r.unit == 0:
		t.faultf("timezone", "applies only to a rate per day, week, month or year: change the period, or remove it")
	default:
		return buckets.Calendar{Unit: r.unit, Zone: zone}
	}
	return buckets.Calendar{}
}

func parseZone(text string) (*time.Location, error) {
	name := strings.TrimSpace(text)
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" || name == "Local" { // "Local" could differ between the daemons of a fleet
		return nil, fmt.Errorf(`%q is not an IANA time zone, such as "Europe/Berlin" or "UTC"; letter case matters`, text)
	}
	return zone, nil
}

// Per names the limit's period for people.
func (l *Limit) Per() string {
	if c := l.Calendar(); c.Unit != 0 {
		return fmt.Sprintf("calendar %s in %s", c.Unit, c.Zone)
	}
	return periodName(l.Period)
}

// periodName gives the default name of a limit. It depends only on the period, so the
// limit's state survives a new count or a reordering. Stored keys derive from it, so it
// must never change.
func periodName(period time.Duration) string {
	words := map[time.Duration]string{time.Second: "second", time.Minute: "minute", time.Hour: "hour", 24 * time.Hour: "day"}
	return cmp.Or(words[period], formatPeriod(period))
}
