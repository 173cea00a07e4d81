package law

import (
	"math"
	"slices"
)

// A signalProbe finds out whether a signal's budget helps. It compares the signal from one window of
// readings to the next. If the signal stays high, the probe halves the rate. If the signal does not fall
// even then, its level becomes the baseline, and the budget is lifted.
type signalProbe struct {
	On      bool    `json:"on,omitempty"`
	Tested  float64 `json:"tested,omitempty"` // the rate when the last probe began, or else the usual rate
	Before  float64 `json:"before,omitempty"` // the level in the previous window
	Window  mean    `json:"window,omitzero"`
	Seconds float64 `json:"seconds,omitempty"`
	// Backlog is the cost that was admitted beyond the usual traffic and may still be queued. A saturated
	// CPU stays saturated until that queue is gone, even if the cut is helping.
	Backlog float64 `json:"backlog,omitempty"`
}

func (p *signalProbe) follow(admitted, usual, dt float64) {
	p.Backlog = clamp(p.Backlog+(admitted-surgeRatio*usual)*dt, 0, usual*longMemory/2)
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
	fall, rise := dropRatio, 1/dropRatio
	if k == Memory || k == Custom {
		fall, rise = 1-negligible, 1+tolerance
	}
	switch {
	case after < fall*before-noise:
		return fell
	case after > rise*before+noise:
		return rose
	}
	return flat
}

// probe records a reading while there is a budget, and acts at the end of each window.
func (b *budget) probe(c *signalStep) {
	p, weight := &b.Probe, max(1, c.reading.Requests)
	p.Window.add(c.value*weight, weight)
	p.Seconds += c.since
	if c.value < b.setpoint(c.Signal) && (c.Kind == Memory || c.Kind == Custom) {
		p.On = false
	}
	if p.Seconds < c.window() || c.reading.Requests > 0 && p.Window.Count < 5*minSamples && p.Window.Sum < minSamples {
		return
	}
	before, level := p.Before, p.Window.value()
	var noise float64
	if c.Kind == Errors && c.reading.Requests > 0 {
		noise = math.Sqrt(max(level, before) / p.Window.Count)
	}
	p.Before, p.Window, p.Seconds = level, mean{}, 0
	if p.maskedByQueue(c, level) {
		p.On = false
	} else {
		b.advanceProbe(c, level, trendOf(c.Kind, before, level, noise), max(level, before)+noise)
	}
}

// maskedByQueue reports whether a queue may hold the signal at this level even though the cut helps.
func (p *signalProbe) maskedByQueue(c *signalStep, level float64) bool {
	saturatedCPU := c.Kind == CPU && level >= saturated && p.Backlog > 0 && len(c.state.Routes) == 0
	return saturatedCPU || c.Kind == Errors && level >= nearlyAll || c.state.queueing()
}

// advanceProbe begins, deepens or ends the probe. If the signal has not moved, the given baseline becomes
// the signal's.
func (b *budget) advanceProbe(c *signalStep, level float64, trend trend, baseline float64) {
	p, setpoint := &b.Probe, b.setpoint(c.Signal)
	belowUsual := b.Rate < dropRatio*p.Tested && c.state.Rates.Total().Sheds()
	switch {
	case !p.On && (trend != fell && level > b.threshold(c.Signal) || belowUsual && level > setpoint/2):
		p.On, p.Tested, b.Rate = true, b.Rate, min(b.Rate, b.Admitted/2)
	case !p.On:
	case trend == rose && level > setpoint && b.Rate > c.state.floor(c.target):
		b.Rate /= 2
	case trend == flat && level > setpoint/2, trend == rose && level > setpoint:
		b.tolerate(c, baseline)
	case level < setpoint:
		p.On = false
	}
}

// tolerate takes a level that no cut lowers as the baseline, and lifts the budget.
func (b *budget) tolerate(c *signalStep, baseline float64) {
	b.Baseline, b.Threshold, b.ShedFor = baseline, c.Threshold, 0
	b.Mean, b.Rate, b.Probe = baseline, 0, signalProbe{}
	rates := c.state.Rates.Total()
	uncut := min(rates.Offered(), rates.Demand()/slices.Min(c.state.Scales[:])) // what the full limits would let through
	if c.state.Usual < floorShare*uncut {                                       // the signal was high before the traffic came
		c.state.Usual = uncut
	}
}
