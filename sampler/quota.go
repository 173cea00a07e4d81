package sampler

import "time"

// A cpuCount is a cgroup's running totals.
type cpuCount struct {
	used  float64 // core-seconds
	cores float64 // the cores that the cgroup may use

	// These describe the strictest quota on the cgroup or its ancestors, if there is one.
	period             time.Duration
	periods, throttled float64
}

// A quotaMeter turns a cgroup's totals into the share of its CPU in use. The kernel grants a quota once a
// period, and threads spend it in a burst. A reading over part of a period could be far too high or low,
// so the meter waits for at least one period.
type quotaMeter struct {
	meter    busyMeter
	capacity float64 // core-seconds available so far
	last     cpuCount
	at       time.Time
	value    float64
	known    bool
}

func (m *quotaMeter) share(now time.Time, c cpuCount) (float64, error) {
	if elapsed := now.Sub(m.at); m.at.IsZero() || elapsed >= c.period {
		if !m.at.IsZero() {
			m.capacity += c.cores * elapsed.Seconds()
		}
		value, err := m.meter.share(c.used, m.capacity)
		if periods := c.periods - m.last.periods; periods > 0 {
			// A throttled period used the whole quota. The kernel does not count idle periods, so the
			// elapsed time gives a second count of periods.
			value = max(value, (c.throttled-m.last.throttled)/max(periods, float64(elapsed/c.period)))
		}
		m.last, m.at, m.value, m.known = c, now, value, err == nil
	}
	if !m.known {
		return 0, errNotYet
	}
	return m.value, nil
}
