package controller

import (
	"context"
	"log/slog"
	"sync"
	"time"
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
	began   time.Time     // when this interval's sample was taken
	skew    time.Duration // the board's clock less the local one
	mine    sample
	dt      float64
	rates   flows   // this daemon's own
	part    float64 // of the fleet's traffic
	misses  int     // intervals in a row without the board
	stepped bool

	pinning   sync.Mutex // held across the board's calls, so a read cannot undo a newer pin
	pinUnsent bool

	mu      sync.Mutex
	target  *Target
	state   state
	pin     *Pin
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
	// A stored state that has missed this many intervals yields to the state of
	// a daemon that kept stepping; after forgetAfter, to a fresh one as well.
	staleIntervals = 8
	forgetAfter    = time.Minute
)

// NewLoop returns a loop with its limits as configured and no budget.
func NewLoop(o Options) *Loop {
	l := &Loop{board: o.Board, read: o.Read, target: &o.Target, state: newState(), part: 1}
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
	l.target = &t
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

	var more bool
	switch l.stage {
	case publishing:
		more = l.publish(ctx, t, now)
	case deciding:
		more = l.decide(ctx, t, now, t.Interval/2)
	case following:
		l.decide(ctx, t, now, 0)
	}
	if more {
		l.stage++
		return now.Add(t.Interval / 8)
	}
	l.stage = publishing
	// At least half an interval on, so that no sample is too short to mean much.
	return l.began.Add(l.skew + t.Interval*3/2).Truncate(t.Interval).Add(-l.skew)
}

// publish takes this daemon's sample, and reports whether the board has it.
func (l *Loop) publish(ctx context.Context, t *Target, now time.Time) bool {
	first := l.began.IsZero()
	l.dt, l.began = max(now.Sub(l.began), t.Interval/4).Seconds(), now
	if first {
		return false
	}
	l.mine = l.gate.drain(l.dt)
	l.mine.Daemons, l.mine.Readings = 1, l.read()
	for p := range l.mine.Usage {
		l.mine.Usage[p] = l.mine.Usage[p].times(1 / l.part) // as if its keys were as busy on the other daemons
	}
	l.rates.follow(&l.mine.Counts, l.dt)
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
		l.skew += (skew - l.skew) / 16
	}
	return true
}

// decide takes the fleet's step if it is this daemon's turn. Otherwise it
// adopts the stored decision, and reports whether that is still the old one.
func (l *Loop) decide(ctx context.Context, t *Target, now time.Time, gap time.Duration) (pending bool) {
	record, err := l.readBoard(ctx, gap)
	if err != nil {
		l.miss(t, now)
		return false
	}
	l.misses = 0
	current, pin := l.current(now)
	stored, found := decode[state](record.State)
	if record.Turn.IsZero() {
		if gap > 0 {
			return true
		}
		if found {
			l.adopt(t, stored, now)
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
	var merged sample
	for _, text := range record.Samples {
		if s, ok := decode[sample](text); ok {
			merged.merge(s)
		}
	}
	// Samples cover whole intervals, however late in this one the turn came.
	dt = max(dt.Round(t.Interval), t.Interval)
	next := step(t, current, merged, dt.Seconds(), pin)
	l.adopt(t, next, now)
	_ = l.board.Store(ctx, record.Turn, encode(&next)) // the next turn starts one step back
	return false
}

func (l *Loop) miss(t *Target, now time.Time) {
	if l.misses++; l.misses > maxMisses {
		l.stepAlone(t, now)
	}
}

// stepAlone steps on this daemon's sample, enlarged to stand for the fleet's.
// So the state stays in the fleet's units, and any daemon can hand it back.
func (l *Loop) stepAlone(t *Target, now time.Time) {
	current, pin := l.current(now)
	in := l.mine
	in.Daemons, in.guessed = current.Daemons, current.Daemons > 1
	for i := range in.Counts {
		in.Counts[i] = in.Counts[i].times(1 / l.part)
	}
	for p := range in.Usage {
		in.Usage[p], in.Need[p] = in.Usage[p].times(1/l.part), in.Need[p]/l.part
	}
	l.adopt(t, step(t, current, in, l.dt, pin), now)
}

func (l *Loop) current(now time.Time) (state, *Pin) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pin != nil && !now.Before(l.pin.Until) {
		l.pin = nil
	}
	return l.state, l.pin
}

// adopt puts a decision in force. This daemon's part of each lane's share
// follows its part of the lane's demand, and is even when there is hardly any.
func (l *Loop) adopt(t *Target, s state, now time.Time) {
	daemons := float64(max(1, s.Daemons))
	keyPart := l.part // of a heavy key's traffic
	if l.board != nil && l.misses == 0 {
		l.part = clamp(partOf(l.rates.total().offered(), s.Rates.total().offered(), 1, daemons), 0.001, 1)
		keyPart = max(l.part, 1/daemons) // a quiet daemon may have only light keys
	}
	rates, heavyAbove := s.Shares, s.HeavyAbove
	var before float64 // what the earlier lanes are expected to take here
	for i, share := range s.Shares {
		part := partOf(l.rates[i].Admitted+l.rates[i].Shed, s.Rates[i].Admitted+s.Rates[i].Shed, 0.02*share, daemons)
		rates[i] = before + share*part
		before += min(share*part, l.rates[i].demand())
	}
	for p := range heavyAbove {
		heavyAbove[p] *= keyPart
	}
	l.gate.set(s.Scales, heavyAbove, rates, s.Budget > 0, now)
	l.stepped = true

	l.mu.Lock()
	defer l.mu.Unlock()
	l.journal.note(t, &l.state, &s, now)
	l.state = s
}

// partOf returns mine/all, with an amount even spread over the daemons as well.
func partOf(mine, all, even, daemons float64) float64 {
	if all+even <= 0 {
		return 1 / daemons
	}
	return min(1, (mine+even/daemons)/(all+even))
}
