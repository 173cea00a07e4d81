package controller

import "math"

const (
	// floorShare of the usual throughput is always admitted, so that load which
	// limiting cannot cure never becomes an outage.
	floorShare = 0.1
	// trickle is a rate too low to be worth cutting, such as what a stray check leaves.
	trickle = 0.5
	// usualMemory is the time constant of the usual throughput, in seconds.
	usualMemory = 30
	// releaseAfter is how long a budget holds nothing back before it is lifted.
	releaseAfter = 2
	// relapseWindow is how soon a budget must return for its release to have been early.
	relapseWindow = 30
	// blindGrowth loosens a stale signal's bid: it doubles about every 4 s.
	blindGrowth = 1.2
)

// step is the control law: the state that follows s after in was seen over dt
// seconds. The new state holds the decision, and in Phase and Cause its reason.
func step(t *Target, s state, in sample, dt float64, pin *Pin) state {
	s = s.clone()
	s.Clock += dt
	s.Daemons = max(1, in.Daemons)
	s.Rates.follow(&in.Counts, dt)
	s.Ledger = s.Ledger.add(s.Clock, dt, in.Counts.total().Admitted)

	s.observe(t, &in, dt)
	s.release(t, dt)
	p := s.pressure(t)
	atFloor := s.setBudget(t, p, dt)
	s.share(&in)
	s.rescale(t, p, &in, dt)

	lowest := min(s.Scales[High], s.Scales[Normal], s.Scales[Low])
	switch {
	case pin != nil:
		s.hold(pin)
	case p.over && (atFloor || s.Budget == 0 && lowest <= t.MinScale):
		s.Phase = AtFloor
	case p.over || s.Budget > 0:
		s.Phase = Limiting
	case lowest < 1:
		s.Phase = Recovering
	default:
		s.Phase = Healthy
	}
	return s
}

// observe gives each signal its reading. A signal without one is unknown: it
// keeps its bid for a while, and then lets it grow.
func (s *state) observe(t *Target, in *sample, dt float64) {
	tracks := make(map[string]track, len(t.Signals)) // without those that a reload removed
	for _, sig := range t.Signals {
		tr, r := s.Tracks[sig.Name], in.Readings[sig.Name]
		value, ok := r.Value(sig)
		if tr.Rest > sig.Threshold { // a reload has lowered it
			tr.Rest, tr.Mean = 0, 0
		}
		if ok && tr.SeenAt > 0 {
			tr.Gap = max(min(s.Clock-tr.SeenAt, maxGap), 0.8*tr.Gap)
		}
		stale := t.stale(sig, tr, s.Clock)
		switch {
		case ok && stale:
			tr = track{Bid: tr.Bid, Mean: tr.Mean, Rest: tr.Rest, Gap: tr.Gap}
			fallthrough
		case ok:
			s.read(&tr, r, observation{
				sig: sig, value: value, typical: r.meanUpTo(value), now: s.Clock, since: dt,
				interval: t.Interval.Seconds(), ledger: s.Ledger, usual: s.Usual, guessed: in.guessed,
			})
		case stale:
			tr.Bid = min(tr.Bid*math.Pow(blindGrowth, dt), math.MaxFloat32) // JSON has no infinity
		}
		tracks[sig.Name] = tr
	}
	s.Tracks = tracks
}

func (s *state) read(tr *track, r Reading, o observation) {
	sig, value := o.sig, o.value
	if tr.SeenAt > 0 {
		o.since = s.Clock - tr.SeenAt
	}
	tr.confirm(sig, r, value, s.Clock, o.interval)
	bid := tr.law(o)
	switch flow := s.Rates.total(); {
	case tr.Bid > 0 && value < tr.setpoint(sig) && (flow.demand() < 0.9*tr.Bid || s.Budget < 0.9*tr.Bid):
		// A lull says nothing about capacity, and nor does another signal's cut.
		tr.Bid = max(tr.Bid, bid)
	case tr.Bid > 0 || tr.Confirmed && flow.offered() >= trickle:
		tr.Bid = max(bid, math.SmallestNonzeroFloat32)
	}
	tr.Value, tr.SeenAt = value, s.Clock
}

// release withdraws every bid once the budget has held nothing back for a
// while, so the next burst meets no leftover from an old overload.
func (s *state) release(t *Target, dt float64) {
	flow := s.Rates.total()
	busy := flow.Shed > 0.01*flow.offered() || flow.demand() > 0.8*s.Budget && s.scaledDown()
	if s.Budget == 0 || busy && flow.offered() > 0.5*s.Budget || s.pressure(t).over {
		s.Slack = 0
		return
	}
	wait := max(releaseAfter, 8*t.Interval.Seconds())
	if flow.offered() > 0.8*s.Budget {
		wait *= 1 + s.Relapses // load right at capacity would otherwise flap
	}
	if s.Slack += dt; s.Slack >= wait {
		s.ReleasedAt = s.Clock
		s.withdrawBids()
	}
}

func (s *state) withdrawBids() {
	for name, tr := range s.Tracks {
		tr.Bid = 0
		s.Tracks[name] = tr
	}
}

// scaledDown reports whether some priority is being denied by shrunken limits.
func (s *state) scaledDown() bool {
	for p := range priorities {
		if f := s.Rates.of(p); s.Scales[p] < 1 && f.Limited > 0.01*f.offered() {
			return true
		}
	}
	return false
}

// pressure sums up the signals.
type pressure struct {
	over    bool    // some signal is confirmed over its threshold
	overFor float64 // the longest that one has been
	signal  string  // that one
	roomy   bool    // all are known, and well under their thresholds
	known   bool    // all are known
}

func (s *state) pressure(t *Target) pressure {
	p := pressure{known: len(t.Signals) > 0}
	p.roomy = p.known
	for _, sig := range t.Signals {
		tr := s.Tracks[sig.Name]
		p.known = p.known && !t.stale(sig, tr, s.Clock)
		p.roomy = p.roomy && p.known && tr.Value < 0.9*tr.setpoint(sig)
		if tr.Confirmed && t.fresh(sig, tr, s.Clock) && (!p.over || s.Clock-tr.OverSince > p.overFor) {
			p.over, p.overFor, p.signal = true, s.Clock-tr.OverSince, sig.Name
		}
	}
	return p
}

// setBudget takes the tightest bid, and reports whether the floor overruled it.
func (s *state) setBudget(t *Target, p pressure, dt float64) (atFloor bool) {
	if p.over {
		s.Cause = p.signal
	}
	tightest := 0.0
	for _, sig := range t.Signals {
		if bid := s.Tracks[sig.Name].Bid; bid > 0 && (tightest == 0 || bid < tightest) {
			tightest, s.Cause = bid, sig.Name
		}
	}
	admitted := s.Rates.total().Admitted
	switch {
	case tightest > 0 && s.Budget == 0:
		// With no healthy past to go by, assume that most of this is overload.
		s.Usual = max(s.Usual, admitted/4)
		if s.Relapses = min(2*s.Relapses+2, 30); s.ReleasedAt == 0 || s.Clock-s.ReleasedAt > relapseWindow {
			s.Relapses = 0
		}
	case !p.over && tightest == 0:
		s.Usual = toward(s.Usual, admitted, weight(dt, usualMemory))
	}
	if s.Budget = tightest; tightest == 0 {
		return false
	}
	floor := max(t.MinBudget, floorShare*s.Usual)
	s.Budget = max(tightest, floor)
	return tightest <= floor
}
