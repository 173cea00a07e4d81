package controller

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"time"
)

const (
	maxChanges = 50
	// A budget is noted again once it has moved by this factor, but no more
	// often than noteEvery.
	noteFactor = 1.4
	noteEvery  = 2 * time.Second
)

// A Change is something that the controller did, and why.
type Change struct {
	At      time.Time `json:"at"`
	Phase   Phase     `json:"phase"`
	Signal  string    `json:"signal"`
	Message string    `json:"message"`
}

// A Move counts the steps that moved a target's limits one way for one signal.
type Move struct {
	Down   bool
	Signal string
}

// A journal turns successive states into changes that people can read.
type journal struct {
	log     *slog.Logger
	changes []Change // oldest first
	moves   map[Move]int64

	phase  Phase // the latest noted
	budget float64
	at     time.Time
}

func (j *journal) note(t *Target, old, s *state, now time.Time) {
	j.count(old, s)
	j.noteSignals(t, old, s, now)
	j.noteLimits(t, old, s, now)
}

func (j *journal) noteSignals(t *Target, old, s *state, now time.Time) {
	for _, sig := range t.Signals {
		before, after := old.Tracks[sig.Name], s.Tracks[sig.Name]
		was, is := t.stale(sig, before, old.Clock), t.stale(sig, after, s.Clock)
		switch {
		case is && !was:
			j.add(slog.LevelWarn, Change{now, s.Phase, sig.Name, sig.Name + " has no recent reading, so it is unknown."})
		case was && !is && before.SeenAt > 0:
			j.add(slog.LevelInfo, Change{now, s.Phase, sig.Name, sig.Name + " is being read again."})
		}
	}
}

func (j *journal) noteLimits(t *Target, old, s *state, now time.Time) {
	// A budget brushes its floor whenever a long queue drains, and one that is
	// held there lifts a little with each good reading.
	brief := s.Phase == AtFloor && now.Sub(j.at) < noteEvery ||
		j.phase == AtFloor && s.Phase == Limiting && s.Budget > 0 && s.Budget < j.budget*noteFactor
	level := slog.LevelInfo
	switch {
	case brief || j.phase == "" && s.Phase == Healthy:
		return
	case s.Phase != j.phase && (s.Phase == AtFloor || s.Phase == Limiting):
		level = slog.LevelWarn
	case s.Phase != j.phase || s.Phase == Pinned && s.Scales != old.Scales:
	case now.Sub(j.at) >= noteEvery && s.Budget > 0 && (s.Budget > j.budget*noteFactor || s.Budget < j.budget/noteFactor):
		level = slog.LevelDebug
	default:
		return
	}
	j.phase, j.budget, j.at = s.Phase, s.Budget, now
	j.add(level, Change{now, s.Phase, s.Cause, s.explain(t)})
}

func (j *journal) add(level slog.Level, c Change) {
	if len(j.changes) == maxChanges {
		j.changes = j.changes[1:]
	}
	j.changes = append(j.changes, c)
	j.log.Log(context.Background(), level, c.Message, "phase", c.Phase, "signal", c.Signal)
}

// count records a move of the scales or, when they stand, of the budget.
func (j *journal) count(old, s *state) {
	var change float64
	for p := range s.Scales {
		change += s.Scales[p] - old.Scales[p]
	}
	if change == 0 && s.Budget != old.Budget {
		change = unlimitedAsInf(s.Budget) - unlimitedAsInf(old.Budget)
	}
	if change == 0 {
		return
	}
	move := Move{Down: change < 0, Signal: s.Cause}
	switch {
	case s.Phase == Pinned:
		move.Signal = "pin"
	case s.Phase == Healthy && old.Phase == Healthy || s.Cause == "":
		move.Signal = "none"
	}
	if j.moves == nil {
		j.moves = map[Move]int64{}
	}
	j.moves[move]++
}

func unlimitedAsInf(budget float64) float64 {
	if budget == 0 {
		return math.Inf(1)
	}
	return budget
}

// explain says in plain words what is being done, and why.
func (s *state) explain(t *Target) string {
	switch {
	case s.Phase == Pinned:
		return fmt.Sprintf("An operator has pinned the limits at %.0f%%.", s.Scales[Normal]*100)
	case s.Phase == Healthy:
		return "Nothing is being cut."
	case s.Phase == Recovering:
		return "Limits are growing back: " + s.reason(t)
	case s.Budget == 0 && s.Phase == AtFloor:
		return "Limits are held at min_scale: " + s.reason(t)
	case s.Budget == 0:
		return "Limits are shrinking: " + s.reason(t)
	}
	what := fmt.Sprintf("Admitting up to %.0f a second", s.Budget)
	if offered := s.Rates.total().offered(); offered > s.Budget {
		what = fmt.Sprintf("Admitting %.0f of %.0f a second", s.Budget, offered)
	}
	if s.Phase == AtFloor {
		what += ", which is the floor"
	}
	return what + ": " + s.reason(t)
}

func (s *state) reason(t *Target) string {
	i := slices.IndexFunc(t.Signals, func(sig Signal) bool { return sig.Name == s.Cause })
	if i < 0 {
		return "no signal is over its threshold."
	}
	sig, tr, side := t.Signals[i], s.Tracks[s.Cause], "is %s, under"
	switch {
	case t.stale(sig, tr, s.Clock):
		return sig.Name + " is unknown."
	case tr.Value > sig.Threshold && s.Phase == AtFloor:
		side = "is still %s, over"
	case tr.Value > sig.Threshold:
		side = "is %s, over"
	case s.Budget > 0:
		side = "is held at %s, under"
	}
	return fmt.Sprintf("%s "+side+" its threshold of %s.", sig.Name, sig.Kind.Format(tr.Value), sig.Kind.Format(sig.Threshold))
}
