package law

import "math"

// A budget is the cost per second that one signal lets the fleet admit. Budgets serve the signals that do
// not count requests in flight: CPU, memory, errors, HTTP probes and Prometheus.
type budget struct {
	Rate     float64 `json:"rate,omitempty"`     // 0 is unlimited
	Admitted float64 `json:"admitted"`           // the rate admitted in the time that a reading covers
	Capacity float64 `json:"capacity"`           // the rate that would hold the signal at its setpoint
	Speed    float64 `json:"speed,omitempty"`    // the fastest recent change of a backlog, per second
	RoomFor  float64 `json:"room_for,omitempty"` // how long the signal has been well under its setpoint

	Mean      float64 `json:"mean"`                // the signal's mean over the last few seconds
	Baseline  float64 `json:"baseline,omitempty"`  // the level that remained during a probe
	Threshold float64 `json:"threshold,omitempty"` // the configured threshold at that probe
	ShedFor   float64 `json:"shed_for,omitempty"`  // the time spent shedding since that probe
	Untested  bool    `json:"untested,omitempty"`  // the baseline was taken with too little traffic to probe

	Probe signalProbe `json:"probe,omitzero"`
}

// A signalStep holds the inputs of one step for one signal.
type signalStep struct {
	Signal
	state        *State
	target       *Target
	reading      Reading
	value, slope float64
	since        float64 // seconds since the previous reading
}

// delay is how long a change of budget takes to show in a reading.
func (c *signalStep) delay() float64 {
	return max(c.target.Interval.Seconds(), c.since) + c.Lag.Seconds()
}

const (
	// floorShare of the usual throughput is always admitted, so that no signal can turn a slow service
	// into an unavailable one.
	floorShare = 0.1
	// A rate under minTraffic is not worth cutting. A single stray check leaves such a rate.
	minTraffic = 0.5
	// A CPU reading of saturated or more shows that the load is too high, but not by how much.
	saturated = 0.98
)

// setpointShare is the share of its threshold at which each kind of signal is held. The noisier the kind,
// the further under its threshold it is held.
var setpointShare = [...]float64{CPU: 0.95, Memory: 0.95, Latency: 0.55, Errors: 0.5, Custom: 0.6}

// threshold returns the level at which cutting begins. That is the configured threshold, unless a probe
// has found a high baseline. The threshold is then set above that baseline.
func (b *budget) threshold(sig Signal) float64 {
	switch {
	case sig.Kind == CPU && b.Baseline > 0:
		return math.MaxFloat32 // another process uses all spare CPU, so no level shows overload
	case b.Baseline < setpointShare[sig.Kind]*sig.Threshold || sig.Kind == Memory && b.Baseline < sig.Threshold:
		return sig.Threshold
	case sig.Kind == Memory:
		return b.Baseline + max(1-b.Baseline, 0.05)/2
	case sig.Kind == Errors:
		return Toward(b.Baseline, 1, sig.Threshold)
	}
	return b.Baseline + sig.Threshold
}

// setpoint returns the level at which the signal is held.
func (b *budget) setpoint(sig Signal) float64 {
	return max(setpointShare[sig.Kind]*sig.Threshold, (b.Baseline+b.threshold(sig))/2)
}

// follow records the traffic of a step, whether or not the step has a reading.
func (b *budget) follow(c *signalStep, in *Sample) {
	admitted := in.Counts.Total().Admitted / in.Seconds
	b.Admitted = Toward(b.Admitted, admitted, in.Seconds/max(in.Seconds, min(c.since, longMemory/2)+c.Lag.Seconds()))
	b.Probe.follow(admitted-c.target.MinBudget, c.state.Usual, in.Seconds) // no cut can drain what the floor admits
	if b.Baseline > 0 && c.state.SignalBudget > 0 && in.Counts.Total().Sheds() {
		b.ShedFor += in.Seconds
	}
}

// step sets the rate from one reading.
func (b *budget) step(c *signalStep, confirmed bool) {
	offered := c.state.Rates.Total()
	if b.Untested && offered.Offered() >= minTraffic {
		b.Baseline, b.Untested = 0, false
	}
	b.fadeBaseline(c)
	rate := b.model(c)
	switch {
	case b.Rate == 0 && (!confirmed || offered.Offered() < minTraffic):
		b.Probe = signalProbe{Backlog: b.Probe.Backlog, Tested: max(c.state.Usual, b.Admitted/4)}
		return
	case b.Rate > 0 && c.value < b.setpoint(c.Signal) && min(offered.Demand(), c.state.Budget) < 0.9*b.Rate:
		rate = max(rate, b.Rate) // low demand, or another signal's cut, says nothing about the capacity
	}
	if !b.Probe.On {
		b.Rate = max(rate, negligible)
	}
	if c.target.mayProbe(c.Signal) {
		b.probe(c)
	} else {
		b.Probe.On = false
	}
}

// model returns the rate that would bring the signal to its setpoint.
func (b *budget) model(c *signalStep) float64 {
	setpoint, horizon := b.setpoint(c.Signal), confirmReadings*c.delay()
	k, correction := Weight(c.since, horizon), 0.0
	b.RoomFor += c.since
	if b.Rate == 0 || c.value > Toward(b.Baseline, setpoint, 0.75) {
		b.RoomFor = 0
	}
	switch c.Kind {
	case CPU: // CPU use is proportional to the rate
		b.Capacity = Toward(b.Capacity, b.Admitted*min(setpoint/max(c.value, tolerance), 4), k)
		if c.value >= saturated && c.slope < tolerance {
			b.Capacity = min(b.Capacity, b.Admitted/2)
		}
		return b.Capacity
	case Errors: // the rate of successes is the capacity
		b.Capacity = Toward(b.Capacity, b.Admitted*(1-c.value)/max(1-setpoint, tolerance), k)
	default: // a backlog, which grows above the capacity and drains below it
		speed := b.speed(c, horizon)
		b.Capacity = Toward(b.Capacity, b.Admitted/clamp(1+c.slope/speed, 0.5, 2), k)
		correction = (setpoint - c.value - c.slope*c.delay()) / speed / horizon
	}
	if b.RoomFor > horizon {
		correction = max(correction, slowStart(b.RoomFor/horizon))
	}
	return b.Capacity * (1 + clamp(correction, floorShare-1, maxGrowth))
}

// speed returns how far a backlog signal rises for one second of excess work. A latency rises by one
// second. For other units the answer is unknown, so the signal's fastest recent change is used.
func (b *budget) speed(c *signalStep, horizon float64) float64 {
	if c.Kind == Latency {
		return 1
	}
	band := 2*b.threshold(c.Signal) - b.setpoint(c.Signal) // from the setpoint to well over the threshold
	if c.Kind == Memory {
		band = max(1-b.setpoint(c.Signal), 0.1)
	}
	if b.Rate == 0 {
		b.Speed *= 1 - Weight(c.since, reprobeAfter*horizon)
	}
	b.Speed = clamp(max(b.Speed, math.Abs(c.slope)), band/(reprobeAfter*horizon), 4*band/horizon)
	return b.Speed
}

// fadeBaseline lowers the baseline when the signal falls. It drops the baseline once the signal is healthy
// again, the settings have changed, or traffic has been shed for a long time.
func (b *budget) fadeBaseline(c *signalStep) {
	b.Mean = Toward(b.Mean, c.value, Weight(c.since, 3*c.window()))
	if c.Kind == Memory && b.Mean < c.Threshold {
		b.Baseline = min(b.Baseline, b.Mean)
	}
	b.Baseline = min(b.Baseline, b.Mean/dropRatio)
	healthy := b.Mean < 0.9*setpointShare[c.Kind]*c.Threshold
	if healthy || b.Threshold != c.Threshold || !c.target.mayProbe(c.Signal) || b.ShedFor > reprobeAfter*c.window() {
		b.Baseline, b.ShedFor = 0, 0
	}
}
