package controller

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// Options configure a Loop.
type Options struct {
	Target Target
	Board  Board                     // nil for a daemon on its own
	Read   func() map[string]Reading // what was seen since the last call, by signal
	Log    *slog.Logger
}

// A Loop controls one target on one daemon.
//
// All daemons publish as an interval begins on the board's clock. A little
// later the first to ask takes the step, and a little after that the others
// read its result. So a decision is in force everywhere a quarter of an
// interval after the readings that it rests on.
type Loop struct {
	board Board
	read  func() map[string]Reading
	gate  Gate

	// Only Tick uses these.
	stage   stage
	due     time.Time     // when the next stage is due
	began   time.Time     // when this interval's sample was taken
	skew    time.Duration // the board's clock less the local one
	mine    law.Sample
	dt      float64
	rates   law.Flows // this daemon's own
	part    float64   // this daemon's part of the fleet's traffic
	keyPart float64   // this daemon's part of a heavy key's traffic
	misses  int       // intervals in a row without the board
	stepped bool
	text    string // the state in force as the board holds it, so that it need not be decoded again
	lookout lookout

	pinning   sync.Mutex // held across the board's calls, so a read cannot undo a newer pin
	pinUnsent bool

	mu      sync.Mutex
	given   Target
	target  *law.Target // given, converted for the law
	state   law.State
	pin     *Pin
	outlook law.Outlook // a copy of the lookout's, which Finished can read under mu
	journal journal
}

type stage uint8

const (
	publishing stage = iota
	deciding
	following
)

const (
	// After maxMisses intervals without the board, a daemon steps alone.
	maxMisses = 2
	// A stored state older than staleIntervals gives way to the state of a daemon that kept
	// stepping. After forgetAfter, it also gives way to that of a daemon that has just
	// started.
	staleIntervals = 8
	forgetAfter    = time.Minute
	// The step is taken a tenth of an interval after publishing, and read after
	// another eighth. Format 1 asks after an eighth, so during an upgrade the newer
	// law takes nearly every step.
	decideAfter, followAfter = 10, 8
	// skewWeight smooths the board's clock over some sixteen round trips.
	skewWeight = 16
	// minPart keeps an idle daemon's sample from being enlarged without bound.
	minPart = 0.001
	// evenShare of a lane's budget is spread evenly, for daemons that have no demand yet.
	evenShare = 0.02
)

// NewLoop returns a loop with its limits as configured and no budget.
func NewLoop(o Options) *Loop {
	l := &Loop{board: o.Board, read: o.Read, given: o.Target, target: o.Target.inLaw(), state: law.NewState(), part: 1}
	l.journal.log = o.Log.With("target", o.Target.Name)
	l.gate.set(l.state.Scales, l.state.HeavyAbove, l.state.Shares, false, time.Time{})
	return l
}

// Gate returns the gate that this loop sets.
func (l *Loop) Gate() *Gate { return &l.gate }

// SetTarget changes the settings, and keeps the state.
func (l *Loop) SetTarget(t Target) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.given, l.target = t, t.inLaw()
}

// Run calls Tick on the real clock until ctx ends.
func (l *Loop) Run(ctx context.Context) {
	for next := time.Now(); ; next = l.Tick(ctx, time.Now()) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(next)):
		}
	}
}

// Tick does the work that is due at now, and returns when to call it again.
func (l *Loop) Tick(ctx context.Context, now time.Time) (next time.Time) {
	l.mu.Lock()
	t := l.target
	l.mu.Unlock()

	if !now.Before(l.due) {
		l.due = l.advance(ctx, t, now)
	}
	if !l.lookout.on {
		return l.due
	}
	if !now.Before(l.lookout.next) {
		l.lookout.next = l.look(ctx, t, now)
	}
	if l.lookout.next.Before(l.due) {
		return l.lookout.next
	}
	return l.due
}

// advance does the next stage of the interval, and returns when the one after is due.
func (l *Loop) advance(ctx context.Context, t *law.Target, now time.Time) (due time.Time) {
	switch {
	case l.stage == publishing && l.publish(ctx, t, now):
		l.stage = deciding
		return now.Add(t.Interval / decideAfter)
	case l.stage == deciding && l.decide(ctx, t, now, t.Interval/2):
		l.stage = following
		return now.Add(t.Interval / followAfter)
	case l.stage == following:
		l.decide(ctx, t, now, 0)
	}
	l.stage = publishing
	// At least half an interval on, so that no sample is too short to mean much.
	boardTime := l.began.Add(l.skew)
	wait := boardTime.Add(t.Interval * 3 / 2).Truncate(t.Interval).Sub(boardTime)
	// Add to l.began to keep its monotonic clock reading, which Truncate drops.
	return l.began.Add(wait)
}

// publish takes this daemon's sample, and reports whether the board has it.
func (l *Loop) publish(ctx context.Context, t *law.Target, now time.Time) bool {
	first := l.began.IsZero()
	l.dt, l.began = max(now.Sub(l.began), t.Interval/4).Seconds(), now
	if first {
		return false
	}
	l.mine = l.gate.drain(l.dt)
	l.mine.Daemons, l.mine.Readings, l.mine.Surge = 1, map[string]law.Reading{}, l.lookout.surge
	for name, reading := range l.read() {
		l.mine.Readings[name] = law.Reading(reading)
	}
	if t.Observe {
		l.mine.Observers = 1
	}
	for p := range l.mine.Usage {
		// Assume that this daemon's keys are as busy on the other daemons.
		l.mine.Usage[p] = l.mine.Usage[p].Times(1 / l.part)
	}
	l.rates.Follow(&l.mine.Counts, l.dt)
	if l.board == nil {
		l.stepAlone(t, now)
		return false
	}
	boardNow, err := l.board.Publish(ctx, encode(&l.mine))
	if err != nil {
		l.miss(t, now)
		return false
	}
	// Round trips vary, and following each one would jitter the interval.
	if skew := boardNow.Sub(now); (skew - l.skew).Abs() > t.Interval/2 {
		l.skew = skew
	} else {
		l.skew += (skew - l.skew) / skewWeight
	}
	return true
}

// decide takes the fleet's step if it is this daemon's turn. Otherwise it
// adopts the stored decision, and reports whether that is still the old one.
func (l *Loop) decide(ctx context.Context, t *law.Target, now time.Time, gap time.Duration) (pending bool) {
	record, err := l.readBoard(ctx, gap)
	if err != nil {
		l.miss(t, now)
		return false
	}
	l.misses = 0
	current, pin := l.current(now)
	if record.Turn.IsZero() && gap > 0 {
		return true
	}
	stored, found := current, l.text != ""
	if record.State != l.text {
		stored, found = law.Decode(record.State, t, &current)
	}
	if record.Turn.IsZero() {
		if found {
			l.adopt(t, stored, record.State, now)
		}
		return false
	}

	dt := record.Turn.Sub(record.LastTurn)
	if found && (dt <= staleIntervals*t.Interval || !l.stepped && dt < forgetAfter) {
		current = stored
	}
	if dt <= 0 || dt > staleIntervals*t.Interval {
		dt = t.Interval
	}
	var merged law.Sample
	for _, text := range record.Samples {
		if s, ok := decode[law.Sample](text); ok {
			merged.Merge(s)
		}
	}
	// Samples cover whole intervals, however late in this one the turn came.
	dt = max(dt.Round(t.Interval), t.Interval)
	shared := *t // one daemon that observes must not disarm those that enforce
	shared.Observe = t.Observe && merged.Observers == merged.Daemons
	next := law.Step(&shared, current, merged, dt.Seconds(), pin)
	l.adopt(t, next, next.Encode(), now)
	_ = l.board.Store(ctx, record.Turn, l.text) // If this fails, the next turn only starts one step back.
	return false
}

func (l *Loop) miss(t *law.Target, now time.Time) {
	l.misses++
	if l.misses > maxMisses {
		l.stepAlone(t, now)
	}
}

// stepAlone steps on this daemon's sample, enlarged to stand for the fleet's.
// So the state stays in the fleet's units, and any daemon can hand it back.
func (l *Loop) stepAlone(t *law.Target, now time.Time) {
	current, pin := l.current(now)
	l.adopt(t, law.Step(t, current, l.mine.StandingFor(current.Daemons, l.part), l.dt, pin), "", now)
}

func (l *Loop) current(now time.Time) (law.State, *law.Pin) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pin != nil && !now.Before(l.pin.Until) {
		l.pin = nil
	}
	return l.state, (*law.Pin)(l.pin)
}

// adopt puts a new state in force. Text is how the board holds it, if it does.
func (l *Loop) adopt(t *law.Target, s law.State, text string, now time.Time) {
	l.stepped, l.text, l.keyPart = true, text, l.part
	if daemons := float64(max(1, s.Daemons)); l.board != nil && l.misses == 0 {
		l.part = max(partOf(l.rates.Total().Offered(), s.Rates.Total().Offered(), 1, daemons), minPart)
		l.keyPart = max(l.part, 1/daemons) // a quiet daemon may have only light keys
	}
	l.brief(t, &s, now)
	l.enforce(t, &s, now)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.journal.note(t, &l.state, &s, now)
	l.state = s
}

// enforce sets the gate. This daemon's part of each lane's share follows its part
// of the lane's demand, and is even when there is hardly any.
func (l *Loop) enforce(t *law.Target, s *law.State, now time.Time) {
	d := s.Decision
	switch brake := max(l.lookout.surge.Budget(), t.MinBudget); {
	case t.Observe && d.Phase != law.Pinned: // the step may have been taken under another config
		d = law.Untouched()
	case !t.Observe && l.lookout.braking() && (d.Budget == 0 || brake < d.Budget):
		d.Budget, d.Shares = brake, law.Split(brake, &s.Rates)
	}
	rates, heavyAbove := d.Shares, s.HeavyAbove
	var before float64 // what the earlier lanes are expected to take here
	for i, share := range d.Shares {
		part := partOf(l.rates[i].Admitted+l.rates[i].Shed, s.Rates[i].Admitted+s.Rates[i].Shed, evenShare*share, float64(max(1, s.Daemons)))
		rates[i] = before + share*part
		before += min(share*part, l.rates[i].Demand())
	}
	for p := range heavyAbove {
		heavyAbove[p] *= l.keyPart
	}
	l.gate.set(d.Scales, heavyAbove, rates, d.Budget > 0, now)
}

// partOf returns this daemon's part of a total, mine/all, after adding the amount even to the
// total and an equal part of it to each daemon.
func partOf(mine, all, even, daemons float64) float64 {
	if all+even <= 0 {
		return 1 / daemons
	}
	return min(1, (mine+even/daemons)/(all+even))
}
