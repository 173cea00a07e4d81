package law

import "math"

// A signal is what the law knows of one Signal.
type signal struct {
	Value  float64 `json:"value"`
	SeenAt float64 `json:"seen_at"` // 0 until the first reading
	Gap    float64 `json:"gap"`     // the longest recent time between two readings

	Alarm  alarm      `json:"alarm,omitzero"`
	Budget budget     `json:"budget,omitzero"`
	Usual  usualLevel `json:"usual,omitzero"`
}

// An alarm is the unbroken run of readings over the threshold, if there is one.
type alarm struct {
	Readings  int     `json:"readings"`
	Since     float64 `json:"since"`
	Peak      float64 `json:"peak"`
	Excess    float64 `json:"excess"` // slow or failed requests beyond what the threshold allows
	Confirmed bool    `json:"confirmed"`
}

const (
	// An overload is confirmed after confirmReadings high readings in a row, or after twice as many if the
	// readings are falling. A spike or a GC pause is over by then.
	confirmReadings = 3
	// Confirming also takes minExcess slow or failed requests, because at a low rate a few occur by
	// chance.
	minExcess = 6
)

// observe extends or ends the run with one reading.
func (a *alarm) observe(t *Target, sig Signal, r Reading, value, threshold, now float64) {
	if value <= threshold {
		*a = alarm{}
		return
	}
	if a.Readings++; a.Readings == 1 {
		a.Since = now
	}
	a.Peak, a.Excess = max(a.Peak, value), min(a.Excess+r.excess(sig, threshold), minExcess)
	// The backlog of a pause keeps the CPU busy for one reading longer.
	falling := value < 0.95*a.Peak || sig.Kind == CPU && a.Readings <= confirmReadings+1
	long := a.Readings >= confirmReadings || now-a.Since >= confirmReadings*t.Interval.Seconds() // readings may be sparse
	a.Confirmed = a.Confirmed || a.Excess >= minExcess && (long && !falling || a.Readings >= 2*confirmReadings)
}

// A signal is stale once it has been silent for staleAfter times freshFor.
const staleAfter = 3

// freshFor returns for how many seconds a signal's last reading may be acted on. That is long enough for
// reports once a second, and for the given gap between recent readings.
func freshFor(t *Target, sig Signal, gap float64) float64 {
	seconds := 1.5 + 2*t.Interval.Seconds() + sig.Lag.Seconds()
	if sig.Kind == Latency {
		seconds += sig.Threshold
	}
	return max(seconds, 1.5*gap)
}

func (g *signal) fresh(t *Target, sig Signal, now float64) bool {
	return g.SeenAt > 0 && now-g.SeenAt <= freshFor(t, sig, g.Gap)
}

// stale reports whether the signal is now unknown.
func (g *signal) stale(t *Target, sig Signal, now float64) bool {
	return g.SeenAt == 0 || now-g.SeenAt > staleAfter*freshFor(t, sig, g.Gap)
}

// With too little traffic to probe, CPU or memory is tolerated after idleProbe seconds of shrunken limits.
const idleProbe = 30

// staleGrowth loosens a stale signal's budget each second: it doubles about every 4 s.
const staleGrowth = 1.2

// stepSignal records one interval's reading. A signal without a reading is unknown. Its budget holds until
// the signal is stale, and then grows.
func (s *State) stepSignal(t *Target, sig Signal, in *Sample) signal {
	g, r := s.Signals[sig.Name], in.Readings[sig.Name]
	c := &signalStep{Signal: sig, state: s, target: t, reading: r, since: s.Clock - g.SeenAt}
	g.Budget.follow(c, in)
	value, ok := r.Value(sig)
	if ok && g.SeenAt > 0 {
		g.Gap = max(min(c.since, longMemory/2), 0.8*g.Gap)
	}
	stale := g.stale(t, sig, s.Clock)
	if !ok {
		if stale {
			g.Budget.Rate = min(g.Budget.Rate*math.Pow(staleGrowth, in.Seconds), math.MaxFloat32) // JSON has no infinity
		}
		return g
	}
	if stale {
		g.Alarm, g.Value, c.since = alarm{}, value, in.Seconds
	}
	c.value, c.slope = value, (value-g.Value)/c.since
	g.Value, g.SeenAt = value, s.Clock
	g.Alarm.observe(t, sig, r, value, g.Budget.threshold(sig), s.Clock)
	if s.Budget == 0 || t.Observe {
		g.Usual.follow(c)
	}
	if sig.Kind == Latency && len(s.Routes) > 0 {
		g.Budget = budget{} // the routes' limits replace the budget
	} else {
		g.Budget.step(c, g.Alarm.Confirmed)
	}
	if g.Alarm.Confirmed && g.Budget.Rate == 0 && sig.Kind.isResource() && t.mayProbe(sig) && s.Clock-g.Alarm.Since > idleProbe {
		g.Budget.tolerate(c, value)
		g.Budget.Untested = true
	}
	return g
}
