package law

import "slices"

// Step is the control law. It returns the state that follows s, given the sample in. The new state holds
// the decision, and its Phase and Cause give the reason.
func Step(t *Target, s State, in Sample, pin *Pin) State {
	s = s.clone()
	if pin != nil && (s.Phase != Pinned || !pin.Shed) {
		s.forget(!pin.Shed)
	}
	s.Decision, s.Withheld = s.Intended(), Decision{}
	s.Clock, s.Daemons = s.Clock+in.Seconds, max(1, in.Daemons)
	s.Rates.Follow(&in.Counts, in.Seconds)

	if latency, ok := t.Latency(); ok {
		s.stepRoutes(t, latency, &in)
	} else {
		clear(s.Routes)
	}
	signals := make(map[string]signal, len(t.Signals)) // without those that a reload removed
	for _, sig := range t.Signals {
		signals[sig.Name] = s.stepSignal(t, sig, &in)
	}
	s.Signals = signals

	p := s.pressure(t)
	if s.BlindFor += in.Seconds; !p.blind || s.Rates.Total().Admitted <= tolerance {
		s.BlindFor = 0
	}
	s.release(p, &in)
	atFloor := s.setBudget(t, p)
	s.rescale(t, p, &in)
	s.setPhase(t, p, atFloor)

	if t.Observe {
		s.Decision, s.Withheld = Untouched(), s.Decision
		if s.Withheld.Phase == Unknown {
			s.Phase = Unknown
		}
	}
	if pin != nil {
		s.Phase, s.Scales, s.RoutesOnly = Pinned, [Priorities]float64{pin.Scale, pin.Scale, pin.Scale}, false
		if !pin.Shed {
			s.Budget, s.SignalBudget, s.Allowances = 0, 0, false
		}
	}
	return s
}

// forget drops the baselines that probes have found. If cuts is set, it also lifts all limits and budgets.
func (s *State) forget(cuts bool) {
	for _, r := range s.Routes {
		r.forgetBaseline()
		if cuts {
			r.Limit, r.Probe, r.Yields = 0, probe{}, false
		}
	}
	for name, g := range s.Signals {
		g.Budget.Baseline = 0
		s.Signals[name] = g
	}
	if cuts {
		s.liftBudgets()
	}
}

func (s *State) liftBudgets() {
	for name, g := range s.Signals {
		g.Budget.Rate, g.Budget.Probe.On = 0, false
		s.Signals[name] = g
	}
}

// pressure sums up the signals.
type pressure struct {
	over      string  // the signal that has been confirmed over its threshold for longest
	overFor   float64 // how long that signal has been over
	tolerated string  // a signal that is over its threshold, and that no cut lowers
	shrinkAll bool    // every scale shrinks: CPU or memory is over and a cut may help, or there is no traffic to cut
	calm      bool    // no signal's latest reading is over its threshold
	hasRoom   bool    // all signals are known, and well under their setpoints
	known     bool    // no signal is stale
	blind     bool    // every signal is
	lag       float64 // the longest of any signal
}

func (s *State) pressure(t *Target) pressure {
	p := pressure{known: len(t.Signals) > 0, hasRoom: len(t.Signals) > 0, blind: len(t.Signals) > 0, calm: true}
	for _, sig := range t.Signals {
		g, is := s.Signals[sig.Name], s.SignalStatus(t, sig)
		p.known, p.blind, p.lag = p.known && !is.Stale, p.blind && is.Stale, max(p.lag, sig.Lag.Seconds())
		p.hasRoom = p.hasRoom && !is.Stale && g.Value < 0.9*setpointShare[sig.Kind]*sig.Threshold
		if is.Tolerated && !is.Stale {
			p.tolerated = sig.Name
		}
		if !g.fresh(t, sig, s.Clock) {
			continue
		}
		p.calm = p.calm && g.Alarm.Readings == 0
		if sig.Kind.isResource() {
			p.shrinkAll = p.shrinkAll || g.Alarm.Confirmed
		}
		counted := sig.Kind == Latency && len(s.Routes) > 0
		if lasted := s.Clock - g.Alarm.Since; g.Alarm.Confirmed && !counted && (p.over == "" || lasted > p.overFor) {
			p.over, p.overFor = sig.Name, lasted
		}
	}
	p.shrinkAll = p.shrinkAll || p.over != "" && s.Rates.Total().Offered() < minTraffic
	return p
}

// queueing reports whether some route has a backlog, which may be why another signal is high.
func (s *State) queueing() bool {
	for _, r := range s.Routes {
		if r.SlowFor > 0 || r.Probing() {
			return true
		}
	}
	return false
}

// release lifts the signals' budgets once they have held nothing back for a while. While
// nothing is cut, it learns the usual throughput.
func (s *State) release(p pressure, in *Sample) {
	f, dt := s.Rates.Total(), in.Seconds
	if s.Budget == 0 && p.calm {
		s.Usual = Toward(s.Usual, f.Admitted, max(Weight(dt, longMemory/2), dt/s.Clock))
	}
	s.CutFor, s.UnneededFor = s.CutFor+dt, s.UnneededFor+dt
	held := in.Counts.Total().Sheds() || f.Limited > tolerance*f.Offered() && slices.Min(s.Scales[:]) < 1
	if held && f.Offered() > s.SignalBudget/2 || p.over != "" {
		s.UnneededFor = 0
	}
	if s.UnneededFor > max(2, 8*dt, releaseAfter(s.CutFor, f.Offered() > nearRatio*s.SignalBudget)) {
		s.liftBudgets()
		s.CutFor = 0
	}
}

// floor returns the cost per second that no signal's budget goes under.
func (s *State) floor(t *Target) float64 { return max(t.MinBudget, floorShare*s.Usual) }

// setBudget takes the tightest budget, and reports whether that is at its floor.
func (s *State) setBudget(t *Target, p pressure) (atFloor bool) {
	if p.over != "" {
		s.Cause = p.over
	}
	s.SignalBudget = 0
	floor := s.floor(t)
	latency, watched := t.Latency()
	for _, sig := range t.Signals {
		b := s.Signals[sig.Name].Budget
		if sig.Kind == CPU && b.Baseline > 0 && (!watched || s.SignalStatus(t, latency).Stale) {
			b.Rate = 1.5 * s.Usual // nothing else would show an overload
		}
		if b.Rate > 0 && (s.SignalBudget == 0 || max(b.Rate, floor) < s.SignalBudget) {
			s.SignalBudget, s.Cause, atFloor = max(b.Rate, floor), sig.Name, b.Rate <= floor
		}
	}
	s.Budget, s.Allowances = s.SignalBudget, true
	s.RoutesOnly = s.RoutesOnly && s.SignalBudget == 0 && !p.shrinkAll
	if budget, floored := s.routeBudget(); budget > 0 && (s.Budget == 0 || budget < s.Budget) {
		s.Budget, s.Cause, atFloor = max(budget, t.MinBudget), latency.Name, floored
		s.RoutesOnly = s.SignalBudget == 0 && !p.shrinkAll
	}
	return atFloor
}

// A target is Unknown once it has had traffic and no reading for blindAfter seconds, and the signals' lag.
const blindAfter = 5

func (s *State) setPhase(t *Target, p pressure, atFloor bool) {
	lowest, f := slices.Min(s.Scales[:]), s.Rates.Total()
	cutting := s.Budget > 0 && (s.Budget != s.SignalBudget || f.Sheds() || s.Signals[s.Cause].Budget.Rate > 0)
	switch {
	case atFloor && s.Signals[s.Cause].Alarm.Confirmed, p.over != "" && s.Budget == 0 && lowest <= t.MinScale:
		s.Phase = AtFloor
	case p.over != "" || cutting:
		s.Phase = Limiting
	case p.tolerated != "":
		s.Phase, s.Cause = Degraded, p.tolerated
	case lowest < 1:
		s.Phase = Recovering
	case s.BlindFor > blindAfter+p.lag+4*t.Interval.Seconds():
		s.Phase = Unknown
	default:
		s.Phase = Healthy
	}
}
