package law

import "slices"

// Step is the control law: the state that follows s after in was seen over dt
// seconds. The new state holds the decision, and in Phase and Cause its reason.
func Step(t *Target, s State, in Sample, dt float64, pin *Pin) State {
	s = s.clone()
	s.Decision, s.Withheld = s.Intended(), Decision{}
	s.Clock += dt
	s.Daemons = max(1, in.Daemons)
	s.Rates.Follow(&in.Counts, dt)
	s.Ledger = s.Ledger.add(s.Clock, dt, in.Counts.Total().Admitted, s.latency(t).threshold)

	wasCutting := s.cutting()
	undone := s.observe(t, &in, dt)
	s.release(t, dt)
	p := s.pressure(t)
	s.learnUsual(t, p, wasCutting, dt)
	atFloor := s.setBudget(t, p)
	s.share(&in)
	if undone && !p.squeezed && !s.cutting() {
		s.restoreScales()
	}
	s.rescale(t, p, &in, dt)
	s.setPhase(t, p, atFloor)

	if t.Observe {
		s.Decision, s.Withheld = Untouched(), s.Decision
	}
	if pin != nil {
		s.hold(pin)
	}
	return s
}

// observe gives each signal its reading, and reports whether one has undone its cut.
func (s *State) observe(t *Target, in *Sample, dt float64) (undone bool) {
	around := surroundings{
		target: t, now: s.Clock, dt: dt, ledger: s.Ledger, flow: s.Rates.Total(), latest: in.Counts.Total().times(1 / dt), cost: max(in.Cost, 1), budget: s.Budget,
		usual: s.Usual, noPast: s.NoPast, guessed: in.guessed, surge: in.Surge, latency: s.latency(t),
	}
	tracks := make(map[string]track, len(t.Signals)) // without those that a reload removed
	for _, sig := range t.Signals {
		tr := s.Tracks[sig.Name]
		tested := tr.Stage == Testing
		tr.step(sig, in.Readings[sig.Name], around)
		undone = undone || tested && tr.Stage == Watching
		tracks[sig.Name] = tr
	}
	s.Tracks = tracks
	return undone
}

// latency returns the state of the latency signal. The other signals consult it, because
// latency shows a queue that they may miss.
func (s *State) latency(t *Target) (l latencyState) {
	for _, sig := range t.Signals {
		if tr := s.Tracks[sig.Name]; sig.Kind == Latency {
			l.threshold = tr.judged(sig).Threshold
			if tr.fresh(t, sig, s.Clock) {
				l.known, l.over, l.value = true, tr.Alarm.Overs > 0, tr.Value
			}
		}
	}
	return l
}

// pressure sums up the signals.
type pressure struct {
	over     bool    // some signal is confirmed over its threshold, with no excuse
	calm     bool    // no signal is over, even unconfirmed
	squeezed bool    // per-key limits shrink: over is set, or an excused CPU or memory signal is over
	overFor  float64 // the longest time for which a signal has been confirmed over
	signal   string  // the name of that signal
	excused  string  // a signal that is known, and has an excuse
	roomy    bool    // all signals are known, unexcused and well under their setpoints
	known    bool    // no signal is stale
}

// Limits may grow past their configured size while every signal is under roomyShare of its
// setpoint.
const roomyShare = 0.9

func (s *State) pressure(t *Target) pressure {
	p := pressure{known: len(t.Signals) > 0, calm: true}
	p.roomy = p.known
	for _, sig := range t.Signals {
		tr := s.Tracks[sig.Name]
		stale, fresh := tr.stale(t, sig, s.Clock), tr.fresh(t, sig, s.Clock)
		p.known, p.calm = p.known && !stale, p.calm && (tr.Alarm.Overs == 0 || !fresh)
		p.roomy = p.roomy && !stale && !tr.excused() && tr.Value < roomyShare*tr.Rest.setpoint(sig)
		if lasted := s.Clock - tr.Alarm.Since; tr.Alarm.Confirmed && fresh && (!p.over || lasted > p.overFor) {
			p.over, p.overFor, p.signal = true, lasted, sig.Name
		}
		if tr.excused() && !stale {
			p.excused = sig.Name
			p.squeezed = p.squeezed || fresh && sig.Kind.isResource() && tr.Value > sig.Threshold
		}
	}
	if p.squeezed {
		// The trial that led to the excuse has already outlasted every priority's shelter.
		p.overFor = max(p.overFor, shelter)
	}
	p.squeezed = p.squeezed || p.over
	return p
}

// isResource reports whether the kind is something that can run out, which is
// worth sparing even when the traffic is not to blame.
func (k Kind) isResource() bool { return k == CPU || k == Memory }

func (s *State) setPhase(t *Target, p pressure, atFloor bool) {
	lowest := slices.Min(s.Scales[:])
	switch {
	case p.over && (atFloor || s.Budget == 0 && lowest <= t.MinScale):
		s.Phase = AtFloor
	case p.over || s.cutting() || s.Budget > 0 && s.Rates.Total().Sheds() && s.Rates.Total().Demand() > s.Budget:
		s.Phase = Limiting
	case p.excused != "":
		s.Phase, s.Cause = Degraded, p.excused
	case lowest < 1:
		s.Phase = Recovering
	default:
		s.Phase = Healthy
	}
}

// hold overrules the decision with an operator's pin.
func (s *State) hold(pin *Pin) {
	s.Phase, s.Scales = Pinned, [Priorities]float64{pin.Scale, pin.Scale, pin.Scale}
	if !pin.Shed {
		s.Budget, s.Shares = 0, [Lanes]float64{}
		s.withdrawBids()
	}
}
