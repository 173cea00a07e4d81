package law

import "math"

// A budget is the cost per second that one signal lets the fleet admit. It is for the signals
// that count no requests: CPU, memory, errors, probes and Prometheus.
type budget struct {
	Rate     float64 `json:"rate,omitempty"`  // 0 is unlimited
	Admitted float64 `json:"admitted"`        // the rate during the time that a reading describes
	Capacity float64 `json:"capacity"`        // the rate that would keep the signal where it should be
	Speed    float64 `json:"speed,omitempty"` // of a backlog: the fastest that it has lately moved
	RoomFor  float64 `json:"room_for,omitempty"`

	Mean      float64 `json:"mean"`                // of the last few seconds
	Baseline  float64 `json:"baseline,omitempty"`  // a level that a probe found no cut to lower
	Threshold float64 `json:"threshold,omitempty"` // as configured when it did
	HeldFor   float64 `json:"held_for,omitempty"`  // for how long traffic has been shed since

	Probe signalProbe `json:"probe,omitzero"`
}

// A signalStep is one reading in its surroundings.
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
	// floorShare of the usual throughput is admitted whatever a signal says, so that none can
	// turn a bad day into an outage.
	floorShare = 0.1
	// trickle is a rate too low to be worth cutting, such as what a stray check leaves.
	trickle = 0.5
	// saturated is a CPU reading that says only that the load is too great, not by how much.
	saturated = 0.98
)

// setpointShare is the share of its threshold at which each kind is held. The
// more a kind wanders from one reading to the next, the wider its margin.
var setpointShare = [...]float64{CPU: 0.95, Memory: 0.95, Latency: 0.55, Errors: 0.5, Custom: 0.6}

// threshold returns the configured threshold or, if the baseline is over that, one counted from there.
func (b *budget) threshold(sig Signal) float64 {
	switch {
	case sig.Kind == CPU && b.Baseline > 0:
		return math.MaxFloat32 // a neighbour takes whatever is left, so no level means anything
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

// follow takes in the traffic of a step, with a reading or without.
func (b *budget) follow(c *signalStep, in *Sample) {
	admitted := in.Counts.Total().Admitted / in.Seconds
	b.Admitted = Toward(b.Admitted, admitted, in.Seconds/max(in.Seconds, min(c.since, memory/2)+c.Lag.Seconds()))
	b.Probe.follow(admitted, c.state.Usual, in.Seconds)
	if b.Baseline > 0 && c.state.SignalBudget > 0 && in.Counts.Total().Sheds() {
		b.HeldFor += in.Seconds
	}
}

// step sets the rate from one reading.
func (b *budget) step(c *signalStep, confirmed bool) {
	b.fadeBaseline(c)
	rate, offered := b.model(c), c.state.Rates.Total()
	switch {
	case b.Rate == 0 && (!confirmed || offered.Offered() < trickle):
		b.Probe = signalProbe{Backlog: b.Probe.Backlog, Tested: max(c.state.Usual, b.Admitted/4)}
		return
	case b.Rate > 0 && c.value < b.setpoint(c.Signal) && min(offered.Demand(), c.state.Budget) < 0.9*b.Rate:
		rate = max(rate, b.Rate) // a lull, or another signal's cut, says nothing of the capacity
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
	case CPU: // in proportion to the rate
		b.Capacity = Toward(b.Capacity, b.Admitted*min(setpoint/max(c.value, chance), 4), k)
		if c.value >= saturated && c.slope < chance {
			b.Capacity = min(b.Capacity, b.Admitted/2)
		}
		return b.Capacity
	case Errors: // the successes are the capacity
		b.Capacity = Toward(b.Capacity, b.Admitted*(1-c.value)/max(1-setpoint, chance), k)
	default: // a backlog, which fills under excess and drains without it
		speed := b.speed(c, horizon)
		b.Capacity = Toward(b.Capacity, b.Admitted/clamp(1+c.slope/speed, 0.5, 2), k)
		correction = (setpoint - c.value - c.slope*c.delay()) / speed / horizon
	}
	if b.RoomFor > horizon {
		correction = max(correction, slowStart(b.RoomFor/horizon))
	}
	return b.Capacity * (1 + clamp(correction, floorShare-1, maxGrowth))
}

// speed returns how far a backlog rises for one second of excess work. A latency rises by a
// second. For other units, the fastest that the signal has lately moved stands for that.
func (b *budget) speed(c *signalStep, horizon float64) float64 {
	if c.Kind == Latency {
		return 1
	}
	band := 2*b.threshold(c.Signal) - b.setpoint(c.Signal) // from the setpoint up to real trouble
	if c.Kind == Memory {
		band = max(1-b.setpoint(c.Signal), 0.1)
	}
	if b.Rate == 0 {
		b.Speed *= 1 - Weight(c.since, reprobe*horizon)
	}
	b.Speed = clamp(max(b.Speed, math.Abs(c.slope)), band/(reprobe*horizon), 4*band/horizon)
	return b.Speed
}

// fadeBaseline lets the baseline fall with the signal. It is forgotten once the signal is well
// again, or the settings have changed, or it has long been the cause of shedding.
func (b *budget) fadeBaseline(c *signalStep) {
	b.Mean = Toward(b.Mean, c.value, Weight(c.since, 3*c.window()))
	if c.Kind == Memory && b.Mean < c.Threshold {
		b.Baseline = min(b.Baseline, b.Mean)
	}
	b.Baseline = min(b.Baseline, b.Mean/stayed)
	well := b.Mean < 0.9*setpointShare[c.Kind]*c.Threshold
	if well || b.Threshold != c.Threshold || !c.target.mayProbe(c.Signal) || b.HeldFor > reprobe*c.window() {
		b.Baseline, b.HeldFor = 0, 0
	}
}
