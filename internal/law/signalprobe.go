package law

import "math"

// A signalProbe finds out whether a signal's budget helps. It compares the signal from one window
// of readings to the next. If the signal stays high, the probe halves the rate; if it stays
// even then, that level is the signal's baseline, and the budget is lifted.
type signalProbe struct {
	On      bool    `json:"on,omitempty"`
	Tested  float64 `json:"tested,omitempty"` // the rate at which the last one began, or else the usual rate
	Before  float64 `json:"before,omitempty"` // the level in the previous window
	Window  mean    `json:"window,omitzero"`
	Seconds float64 `json:"seconds,omitempty"`
	// Backlog is the cost admitted beyond the usual traffic and not yet worked off. A saturated
	// CPU hides that queue, and stays high until it is gone.
	Backlog float64 `json:"backlog,omitempty"`
}

func (p *signalProbe) follow(admitted, usual, dt float64) {
	p.Backlog = clamp(p.Backlog+(admitted-surge*usual)*dt, 0, usual*memory/2)
}

// window returns for how long readings are pooled: long enough for a cut to show.
func (c *signalStep) window() float64 {
	if c.Kind == Latency {
		return max(4*c.delay(), 2*c.value)
	}
	return 4 * c.delay()
}

// A trend is how a signal has moved between two windows.
type trend int

const (
	fell trend = iota
	flat
	rose
)

// trendOf compares two levels. Halving the rate moves most signals a long way if it moves them
// at all. A backlog may drain slowly, so for one any fall counts.
func trendOf(k Kind, before, after, noise float64) trend {
	fall, rise := stayed, 1/stayed
	if k == Memory || k == Custom {
		fall, rise = 1-negligible, 1+chance
	}
	switch {
	case after < fall*before-noise:
		return fell
	case after > rise*before+noise:
		return rose
	}
	return flat
}

// probe takes in a reading while there is a budget, and acts at the end of each window.
func (b *budget) probe(c *signalStep) {
	p, weight := &b.Probe, max(1, c.reading.Requests)
	p.Window.add(c.value*weight, weight)
	p.Seconds += c.since
	if c.value < b.setpoint(c.Signal) && (c.Kind == Memory || c.Kind == Custom) {
		p.On = false
	}
	if p.Seconds < c.window() || c.reading.Requests > 0 && p.Window.Count < 5*samples && p.Window.Sum < samples {
		return
	}
	before, level := p.Before, p.Window.value()
	var noise float64
	if c.Kind == Errors && c.reading.Requests > 0 {
		noise = math.Sqrt(max(level, before) / p.Window.Count)
	}
	p.Before, p.Window, p.Seconds = level, mean{}, 0
	if p.blind(c, level) {
		p.On = false
	} else {
		b.judge(c, level, trendOf(c.Kind, before, level, noise), max(level, before)+noise)
	}
}

// blind reports whether a queue may keep the signal at this level, however much a cut helps.
func (p *signalProbe) blind(c *signalStep, level float64) bool {
	saturatedCPU := c.Kind == CPU && level >= saturated && p.Backlog > 0 && len(c.state.Routes) == 0
	return saturatedCPU || c.Kind == Errors && level >= hopeless || c.state.queueing()
}

// judge begins, deepens or ends the probe. If the signal stays, it takes the given baseline.
func (b *budget) judge(c *signalStep, level float64, trend trend, baseline float64) {
	p, setpoint := &b.Probe, b.setpoint(c.Signal)
	belowUsual := b.Rate < stayed*p.Tested && c.state.Rates.Total().Sheds()
	switch {
	case !p.On && (trend != fell && level > b.threshold(c.Signal) || belowUsual && level > setpoint/2):
		p.On, p.Tested, b.Rate = true, b.Rate, min(b.Rate, b.Admitted/2)
	case !p.On:
	case trend == rose && level > setpoint:
		b.Rate /= 2
	case trend == flat && level > setpoint/2:
		b.Baseline, b.Threshold, b.HeldFor = baseline, c.Threshold, 0
		b.Mean, b.Rate, b.Probe = baseline, 0, signalProbe{}
	case level < setpoint:
		p.On = false
	}
}
