package controller

import (
	"context"
	"crypto/rand"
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
// All daemons publish their samples when an interval begins on the board's clock. A little later, the
// first daemon to ask takes the step. A little after that, the others read its result. So a decision is in
// force everywhere a quarter of an interval after its readings were taken.
type Loop struct {
	board Board
	read  func() map[string]Reading
	gate  Gate

	// Only Tick uses these.
	id      string
	stage   stage
	began   time.Time     // when this interval's sample was taken
	due     time.Time     // when the next stage is due
	skew    time.Duration // the board's clock minus the local clock
	mine    law.Sample
	part    float64 // this daemon's part of the fleet's traffic
	misses  int     // intervals in a row in which the board was unreachable
	stepped bool
	text    string // the current state as stored on the board, to save decoding it again

	pinning   sync.Mutex // held across the board's calls, so a read cannot undo a newer pin
	pinUnsent bool

	mu      sync.Mutex
	given   Target
	target  *law.Target // given, converted for the law
	state   law.State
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
	// Once the board has been unreachable for over maxMisses intervals, a daemon steps alone.
	maxMisses = 2
	// The step is taken a tenth of an interval after publishing, and read after another eighth.
	decideAfter, followAfter = 10, 8
	// skewWeight smooths the skew over about sixteen round trips.
	skewWeight = 16
	// minPart keeps an idle daemon's sample from being multiplied without bound.
	minPart = 0.001
)

// NewLoop returns a loop with its limits as configured and no budget.
func NewLoop(o Options) *Loop {
	l := &Loop{board: o.Board, read: o.Read, given: o.Target, target: o.Target.inLaw(), state: law.NewState(), part: 1, id: rand.Text()}
	l.journal.log = o.Log.With("target", o.Target.Name)
	l.gate.set(l.target, &l.state, l.state.Decision, 1, time.Time{})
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
	return l.due
}

// advance runs the interval's next stage, and returns when the following stage is due.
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
	// Wait for at least half an interval, so that no sample is too short to be useful.
	boardTime := l.began.Add(l.skew)
	wait := boardTime.Add(t.Interval * 3 / 2).Truncate(t.Interval).Sub(boardTime)
	// Add to l.began to keep its monotonic clock reading, which Truncate drops.
	return l.began.Add(wait)
}

// publish takes this daemon's sample, and reports whether the board stored it.
func (l *Loop) publish(ctx context.Context, t *law.Target, now time.Time) bool {
	first, dt := l.began.IsZero(), max(now.Sub(l.began), t.Interval/4).Seconds()
	l.began = now
	if first {
		return false
	}
	l.mine = l.gate.drain(dt)
	l.mine.Daemon, l.mine.Observing, l.mine.Readings = l.id, t.Observe, map[string]law.Reading{}
	for name, reading := range l.read() {
		l.mine.Readings[name] = law.Reading(reading)
	}
	for p := range l.mine.Keys {
		// Assume that this daemon's keys are as busy on the other daemons.
		l.mine.Keys[p].Usage /= l.part
		l.mine.Keys[p].Scale /= l.part
	}
	if l.board == nil {
		l.stepAlone(t, now)
		return false
	}
	published := publication{Sample: l.mine}
	if l.misses > maxMisses {
		current, _ := l.current(now)
		published.Alone = current.Encode()
	}
	boardNow, err := l.board.Publish(ctx, encode(&published))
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

// decide takes the fleet's step if this daemon gets the turn. If it asks for the turn and another daemon
// has it, decide reports that the result is pending. With a gap of 0, it only adopts the stored decision.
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
		stored, found = law.Decode(record.State)
	}
	if record.Turn.IsZero() {
		if found {
			l.adopt(t, stored, record.State, now)
		}
		return false
	}

	age := record.Turn.Sub(record.LastTurn)
	recent := found && age <= staleIntervals*t.Interval
	if recent || found && !l.stepped && age < forgetAfter {
		current = stored
	}
	samples, alone := readPublications(record.Samples)
	if len(samples) == 0 { // another daemon's turn has used this daemon's sample
		return false
	}
	fleet, shared := law.Merge(samples), *t
	shared.Observe = t.Observe && fleet.Observing // one daemon that only observes must not stop the others from enforcing
	next := law.Step(&shared, bestInformed(t, current, recent, alone), fleet, pin)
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

// stepAlone steps on this daemon's sample, extrapolated to the fleet. So the state stays in the fleet's
// units, and any daemon's state can become the shared one after the outage.
func (l *Loop) stepAlone(t *law.Target, now time.Time) {
	current, pin := l.current(now)
	l.adopt(t, law.Step(t, current, l.mine.Extrapolate(current.Daemons, l.part), pin), "", now)
}

func (l *Loop) current(now time.Time) (law.State, *law.Pin) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pin != nil && !now.Before(l.pin.Until) {
		l.pin = nil
	}
	return l.state, (*law.Pin)(l.pin)
}

// adopt puts a new state in force. text is the state as stored on the board, or "" if it is not stored.
func (l *Loop) adopt(t *law.Target, s law.State, text string, now time.Time) {
	l.stepped, l.text = true, text
	keyPart := l.part
	if l.board != nil && l.misses == 0 {
		l.part = max(partOf(l.gate.offered(), s.Rates.Total().Offered(), 1, s.Daemons), minPart)
		keyPart = max(l.part, 1/float64(max(1, s.Daemons))) // a quiet daemon may have only light keys
	}
	d := s.Decision
	if t.Observe && d.Phase != law.Pinned { // the step may have been taken under another config
		d = law.Untouched()
	}
	l.gate.set(t, &s, d, keyPart, now)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.journal.note(t, &l.state, &s, now)
	l.state = s
}
