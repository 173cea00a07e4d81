package buckets

import (
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func zone(t *testing.T, name string) *time.Location {
	t.Helper()
	z, err := time.LoadLocation(name)
	testkit.OK(t, err)
	return z
}

func TestCalendarWindows(t *testing.T) {
	bothStores(t, func(t *testing.T, s store) {
		for _, c := range []struct {
			zone       string
			unit       Unit
			start, end string
		}{
			{"Europe/Berlin", Day, "2024-03-31T00:00:00+01:00", "2024-04-01T00:00:00+02:00"},    // the day has 23 hours
			{"Europe/Berlin", Day, "2024-10-27T00:00:00+02:00", "2024-10-28T00:00:00+01:00"},    // the day has 25 hours
			{"America/Santiago", Day, "2024-09-08T01:00:00-03:00", "2024-09-09T00:00:00-03:00"}, // the clocks skip midnight
			{"America/Havana", Day, "2024-11-03T00:00:00-04:00", "2024-11-04T00:00:00-05:00"},   // midnight comes twice
			{"Pacific/Apia", Day, "2011-12-29T00:00:00-10:00", "2011-12-31T00:00:00+14:00"},     // the zone skipped the 30th
			{"Asia/Kathmandu", Week, "2024-12-30T00:00:00+05:45", "2025-01-06T00:00:00+05:45"},
			{"Europe/Berlin", Month, "2024-10-01T00:00:00+02:00", "2024-11-01T00:00:00+01:00"},
			{"UTC", Month, "2028-02-01T00:00:00Z", "2028-03-01T00:00:00Z"},
			{"Pacific/Auckland", Year, "2028-01-01T00:00:00+13:00", "2029-01-01T00:00:00+13:00"},
		} {
			start, err := time.Parse(time.RFC3339, c.start)
			testkit.OK(t, err)
			end, err := time.Parse(time.RFC3339, c.end)
			testkit.OK(t, err)
			if r, ok := s.(*inRedis); ok {
				r.expiry = map[string]int64{}
			}
			u := &user{t, s, NewLimit(c.start, FixedWindow, 10, c.unit.Length(), 10, 1).On(Calendar{c.unit, zone(t, c.zone)}), start.UnixMicro() - 1}
			u.do(Take, 7)
			u.now++
			first := u.do(Take, 10)
			testkit.Equal(t, "denied at "+c.start, first.Denied, false)
			testkit.Equal(t, "the length from "+c.start, first.Reset, end.Sub(start))
			u.now = end.UnixMicro() - 1
			testkit.Equal(t, "remaining just before "+c.end, u.remaining(), 0)
			u.now++
			testkit.Equal(t, "remaining at "+c.end, u.remaining(), 10)
		}
	})
}

func TestEveryInstantIsInTheWindowOfItsDate(t *testing.T) {
	for _, name := range []string{"America/Havana", "America/Santiago", "Africa/Cairo", "Australia/Lord_Howe", "Asia/Beirut", "Pacific/Kiritimati"} {
		c := Calendar{Day, zone(t, name)}
		day := func(at int64) int { return time.UnixMicro(at).In(c.Zone).YearDay() }
		for at := start; at < start+MaxPeriod.Microseconds(); at += (50 * time.Minute).Microseconds() {
			if from, to := c.window(at); day(from) != day(at) || day(to-1) != day(at) || day(from-1) == day(at) || day(to) == day(at) {
				t.Fatalf("%s: %v is in the window from %v to %v", name, time.UnixMicro(at), time.UnixMicro(from), time.UnixMicro(to))
			}
		}
	}
}
