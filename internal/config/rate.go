package config

import (
	"fmt"
	"regexp"
	"time"

	"github.com/adaptived/adaptived/buckets"
)

type rate struct {
	count  float64
	period time.Duration
}

var (
	rateParts = regexp.MustCompile(`^(.+?) ?(?:r|reqs?|requests?|calls?|tokens?)?(?: ?/ ?| per | every | an? )(.+)$`)
	rateShort = regexp.MustCompile(`^(.+?) ?[rq]p([smhd])$`)
)

func parseRate(text string) (r rate, err error) {
	m := rateParts.FindStringSubmatch(tidy(text))
	if m == nil {
		m = rateShort.FindStringSubmatch(tidy(text))
	}
	if m == nil {
		return r, fmt.Errorf(`%q is not a count per period, such as "100/s", "5/10s" or "1000 per day"`, text)
	}
	if r.count, err = parseCount(m[1]); err != nil {
		return r, err
	}
	if r.count < 1e-6 || r.count > buckets.MaxCapacity {
		return r, fmt.Errorf("the count in %q must be above 0 and at most 1,000,000,000", text)
	}
	r.period, err = DurationIn(time.Millisecond, buckets.MaxPeriod)(m[2])
	return r, err
}

// formatPeriod writes a duration in its largest whole unit. Unnamed limits are
// stored under this text, so it must never change.
func formatPeriod(d time.Duration) string {
	for _, u := range []struct {
		size time.Duration
		name string
	}{{24 * time.Hour, "d"}, {time.Hour, "h"}, {time.Minute, "min"}, {time.Second, "s"}, {time.Millisecond, "ms"}} {
		if d%u.size == 0 && d > 0 {
			return fmt.Sprintf("%d%s", d/u.size, u.name)
		}
	}
	return fmt.Sprintf("%dus", d.Microseconds())
}
