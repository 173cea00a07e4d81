package law

const (
	// floorShare of the usual throughput is always admitted, except in a trial, so
	// that no signal can turn a bad day into an outage.
	floorShare = 0.1
	// trickle is a rate too low to be worth cutting, such as what a stray check leaves.
	trickle = 0.5
)

func floor(t *Target, usual float64) float64 { return max(t.MinBudget, floorShare*usual) }

// cutting reports whether some signal has a bid.
func (s *State) cutting() bool {
	for _, tr := range s.Tracks {
		if tr.Bid > 0 {
			return true
		}
	}
	return false
}

// setBudget takes the tightest bid, and reports whether the floor overruled it.
func (s *State) setBudget(t *Target, p pressure) (atFloor bool) {
	if p.over {
		s.Cause = p.signal
	}
	s.Budget = 0
	for _, sig := range t.Signals {
		tr, floor := s.Tracks[sig.Name], floor(t, s.Usual)
		bid := tr.Bid
		switch {
		case tr.Stage == Testing:
			floor = t.MinBudget
		case bid == 0 && !tr.stale(t, sig, s.Clock) && (sig.Kind == Latency || !s.latency(t).known):
			bid = tr.Excuse.Ceiling
		}
		if bid > 0 && (s.Budget == 0 || max(bid, floor) < s.Budget) {
			s.Budget, s.Cause, atFloor = max(bid, floor), sig.Name, bid <= floor
		}
	}
	return atFloor
}

const (
	// usualMemory is the time constant of the usual throughput, in seconds.
	usualMemory = 30
	// As cuts begin, the rate in the last recentSpan seconds before the trouble counts as
	// usual too, because that traffic may be too new to show in the average. A history shorter
	// than minPast seconds counts as none.
	recentSpan, minPast = 3, 1
	// maxLookBack keeps the search for the time before the trouble within the ledger.
	maxLookBack = minLedgerSpan / 2
	// Trouble may have begun this many intervals and latency thresholds before a cut.
	troubleIntervals, troubleThresholds = 2 * minOvers, 2
	// guessedShare of the traffic is taken to be usual when there is no healthy
	// past: most of it is assumed to be overload.
	guessedShare = 0.25
)

// learnUsual follows the throughput of healthy times, and settles it as cuts begin.
func (s *State) learnUsual(t *Target, p pressure, wasCutting bool, dt float64) {
	admitted := s.Rates.Total().Admitted
	switch cutting := s.cutting(); {
	case cutting && !wasCutting:
		end := s.Clock - troubleIntervals*t.Interval.Seconds() - troubleThresholds*s.latency(t).threshold
		calm := end
		if end >= s.Clock-p.overFor-t.Interval.Seconds() { // under a pin, or with sparse reports, a signal may have been over for long
			calm -= p.overFor
		}
		if calm > minPast && end-calm < maxLookBack {
			s.Usual = max(s.Usual, s.Ledger.rate(max(0, calm-recentSpan), calm))
		}
		s.NoPast = s.Usual < trickle || end <= minPast
		if s.NoPast {
			s.Usual = guessedShare * admitted
		}
		s.noteRelapse()
	case !cutting && p.calm && !s.Rates.Total().Sheds():
		s.Usual, s.NoPast = Toward(s.Usual, admitted, Weight(dt, usualMemory)), false
	}
}

const (
	// A budget is lifted once it has held nothing back for this many seconds, and
	// at least this many intervals.
	releaseAfter, releaseIntervals = 2, 8
	// Traffic above this share of the budget is close to it, and traffic under the
	// other is far below it, whatever denials are still in the averages.
	closeShare, farShare = 0.8, 0.5
	// A budget that returns within relapseWindow seconds was lifted early. Each
	// such relapse about doubles the next wait, up to maxRelapses times the first.
	relapseWindow, maxRelapses = 30, 30
)

// release withdraws every bid once the budget has held nothing back for a
// while, so the next burst meets no leftover from an old overload.
func (s *State) release(t *Target, dt float64) {
	flow := s.Rates.Total()
	busy := flow.Sheds() || flow.Demand() > closeShare*s.Budget && s.scaledDown()
	if s.Budget == 0 || !s.cutting() || busy && flow.Offered() > farShare*s.Budget || s.pressure(t).over {
		s.Slack = 0
		return
	}
	wait := max(releaseAfter, releaseIntervals*t.Interval.Seconds())
	if flow.Offered() > closeShare*s.Budget {
		// Wait longer after each relapse, or a load right at capacity would make the budget
		// flap.
		wait *= 1 + s.Relapses
	}
	s.Slack += dt
	if s.Slack >= wait {
		s.Release = s.Clock
		s.withdrawBids()
	}
}

func (s *State) noteRelapse() {
	s.Relapses = min(2*(s.Relapses+1), maxRelapses)
	if s.Release == 0 || s.Clock-s.Release > relapseWindow {
		s.Relapses = 0
	}
}

func (s *State) withdrawBids() {
	for name, tr := range s.Tracks {
		tr.enter(Watching, s.Clock)
		s.Tracks[name] = tr
	}
}

// scaledDown reports whether some priority is being denied by shrunken limits.
func (s *State) scaledDown() bool {
	for p := range Priorities {
		if f := s.Rates.Of(p); s.Scales[p] < 1 && f.Limited > negligible*f.Offered() {
			return true
		}
	}
	return false
}
