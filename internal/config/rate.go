package config

import (
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/adaptived/adaptived/buckets"
)

type rate struct {
	count  float64
	period time.Duration
	unit   buckets.Unit // set if the period is one day, week, month or year
}

var (
	rateParts = regexp.MustCompile(`^(.+?) ?(?:r|reqs?|requests?|calls?|tokens?)?(?: ?/ ?| per | every | an? )(.+)$`)
	rateShort = regexp.MustCompile(`^(.+?) ?[rq]p([smhd])$`)
	// rateBreak finds the break between several rates in one string, which other limiters
	// accept. It needs a letter before the separator, so the comma in 1,000 is no break.
	rateBreak = regexp.MustCompile(`([a-z]) ?(?:[,;|&]|and ) ?(\d)`)

	longUnits = map[string]buckets.Unit{
		"month": buckets.Month, "months": buckets.Month, "mo": buckets.Month, "mon": buckets.Month,
		"year": buckets.Year, "years": buckets.Year, "y": buckets.Year, "yr": buckets.Year,
	}
)

func parseRate(text string) (r rate, err error) {
	if several := strings.Split(rateBreak.ReplaceAllString(tidy(text), "$1\n$2"), "\n"); len(several) > 1 {
		return r, fmt.Errorf(`%q is several rates, and each needs a limit of its own: write limits = [{ rate = "%s" }]`, text, strings.Join(several, `" }, { rate = "`))
	}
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
	if q := quantity.FindStringSubmatch(m[2]); q != nil && (q[1] == "" || q[1] == "1") && longUnits[q[2]] != 0 {
		r.unit = longUnits[q[2]]
		r.period = r.unit.Length()
		return r, nil
	}
	r.period, err = DurationIn(time.Millisecond, buckets.MaxPeriod)(m[2])
	for _, unit := range []buckets.Unit{buckets.Day, buckets.Week} {
		if r.period == unit.Length() {
			r.unit = unit
		}
	}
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
