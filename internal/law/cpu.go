package law

// cpu is the model of CPU, which is taken to be proportional to the rate. A
// saturated CPU hides how far over the load is, so there it halves the rate, and
// waits for each cut to show.
type cpu struct {
	anchor
	Level    float64 `json:"level"` // the value, smoothed as the anchor is
	HalvedAt float64 `json:"halved_at"`
}

const (
	cpuDelays = 2    // the horizon, in feedback delays: CPU follows the rate at once
	saturated = 0.98 // a reading this high says only that the load is too great
	idle      = 0.01 // a lower reading is too coarse to divide by
	// Up to spikeReadings saturated readings in a row may be only a spike.
	spikeReadings = 2
	// A cut is taken to show after earlyShare of a delay, because readings may come a little
	// early.
	earlyShare = 0.9
)

func (*cpu) horizon(o *observation) float64 { return cpuDelays * o.delay() }

func (c *cpu) bid(o *observation, g goal) float64 {
	if o.first || o.value >= saturated {
		c.Level, c.Anchor = o.value, o.admitted()
	}
	switch {
	case o.value < saturated:
		k := Weight(o.since, c.horizon(o))
		c.Anchor, c.Level = Toward(c.Anchor, o.admitted(), k), Toward(c.Level, o.value, k)
		return c.Anchor * clamp(g.setpoint/max(c.Level, idle), minFactor, maxFactor)
	case g.bid == 0 || g.overs > spikeReadings && o.now-c.HalvedAt >= earlyShare*o.delay():
		c.HalvedAt = o.now
		return c.Anchor / 2
	case g.overs <= spikeReadings:
		return min(g.bid, c.Anchor*g.setpoint)
	}
	return g.bid
}
