package law

import "math"

// A stock is the model of what fills up under excess and drains without it, such
// as memory. It is a queue in unknown units, and the fastest that it has moved
// lately stands for one second of work. So a small stock is handled gently, a
// large one firmly, and either is cut hard as it nears exhaustion.
type stock struct {
	anchor
	Level float64 `json:"level"` // the last value
	Speed float64 `json:"speed"` // the fastest that it has moved lately
}

const (
	stockDelays = 3 // the horizon, in feedback delays, as for a queue
	// A stock is taken to need between fastest and slowest horizons to cross its band. Its
	// speed is also remembered for slowest horizons.
	slowest, fastest = 40, 0.25
	// A custom stock is in real trouble at troubleTimes its threshold.
	troubleTimes = 2
	// minMemoryBand keeps a threshold near 100% from making every wobble look large.
	minMemoryBand = 0.1
)

// band is the range that a stock moves in, from its setpoint up to real trouble.
func band(sig Signal, setpoint float64) float64 {
	if sig.Kind == Memory {
		return max(1-setpoint, minMemoryBand)
	}
	return troubleTimes*sig.Threshold - setpoint
}

func (*stock) horizon(o *observation) float64 { return stockDelays * o.delay() }

func (s *stock) bid(o *observation, g goal) float64 {
	if o.first {
		s.Level, s.Anchor, s.Speed = o.value, o.admitted(), 0
	}
	horizon, band := s.horizon(o), band(o.sig, g.setpoint)
	slope := (o.value - s.Level) / o.since
	s.Level = o.value
	if g.bid == 0 {
		s.Speed *= 1 - Weight(o.since, slowest*horizon)
	}
	s.Speed = clamp(max(s.Speed, math.Abs(slope)), band/(slowest*horizon), band/(fastest*horizon))
	k := Weight(o.since, horizon)
	s.Anchor = Toward(s.Anchor, o.admitted()/clamp(1+slope/s.Speed, 1.0/maxFactor, maxFactor), k)
	ahead := o.value + slope*o.delay()
	return s.Anchor * g.factor((g.setpoint-ahead)/s.Speed/horizon, horizon, k)
}
