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

// A quotaMeter turns a cgroup's totals into the share of its CPU in use. A quota is
// granted once a period and spent in a burst, so a span that is not whole periods
// can read far too high or low.
type quotaMeter struct {
	meter    busyMeter
	capacity float64 // core-seconds on offer so far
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
			// In a period that was throttled, the whole quota was used. Idle ones are not counted.
			value = max(value, (c.throttled-m.last.throttled)/max(periods, float64(elapsed/c.period)))
		}
		m.last, m.at, m.value, m.known = c, now, value, err == nil
	}
	if !m.known {
		return 0, errNotYet
	}
	return m.value, nil
}
