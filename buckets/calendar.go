package buckets

import "time"

// A Unit is a length of time on a calendar.
type Unit uint8

// The units. A week starts on Monday.
const (
	Day Unit = iota + 1
	Week
	Month
	Year
)

// String returns the unit's name in a config file.
func (u Unit) String() string { return [...]string{"", "day", "week", "month", "year"}[u] }

// Length returns the unit's nominal length.
func (u Unit) Length() time.Duration {
	return [...]time.Duration{0, 1, 7, 30, 365}[u] * 24 * time.Hour
}

// A Calendar makes fixed windows follow a zone's days, weeks, months or years.
type Calendar struct {
	Unit Unit // 0 for windows of a fixed length
	Zone *time.Location
}

// maxOverrun is the most by which a window can exceed its nominal length: one day, plus a change of clocks.
const maxOverrun = 27 * time.Hour

// window returns the start and end of the window that holds an instant.
func (c Calendar) window(at int64) (start, end int64) {
	local := time.UnixMicro(at).In(c.Zone)
	year, month, day := local.Date()
	var years, months, days int
	switch c.Unit {
	case Day:
		days = 1
	case Week:
		day, days = day-int(local.Weekday()+6)%7, 7
	case Month:
		day, months = 1, 1
	case Year:
		month, day, years = time.January, 1, 1
	}
	date := time.Date(year, month, day, 0, 0, 0, 0, time.UTC)
	start, end = c.startOfDay(date), c.startOfDay(date.AddDate(years, months, days))
	if end <= at { // the clocks were set back over midnight, into a day that is already over
		return end, c.startOfDay(date.AddDate(2*years, 2*months, 2*days))
	}
	return start, end
}

// startOfDay returns the first instant of a date in c's zone. The date is given as its midnight in UTC.
// Where clocks change at midnight, midnight comes twice or never, and time.Date may return an
// instant on either side of the change.
func (c Calendar) startOfDay(date time.Time) int64 {
	offset := func(t time.Time) time.Duration {
		_, seconds := t.In(c.Zone).Zone()
		return time.Duration(seconds) * time.Second
	}
	before, after := offset(date.Add(-24*time.Hour)), offset(date.Add(24*time.Hour))
	early, late := date.Add(-max(before, after)), date.Add(-min(before, after))
	if early.Add(offset(early)).Before(date) {
		return late.UnixMicro()
	}
	return early.UnixMicro()
}
