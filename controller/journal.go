package controller

import (
	"context"
	"log/slog"
	"math"
	"time"

	"github.com/adaptived/adaptived/internal/law"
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

// A Move is a direction in which a target's limits moved, and the signal that caused it. View.Moves counts
// the steps of each.
type Move struct {
	Down   bool
	Signal string
}

// A journal turns successive states into changes that people can read.
type journal struct {
	log     *slog.Logger
	changes []Change // oldest first
	moves   map[Move]int64

	phase   law.Phase // this field and those below describe the latest note
	budget  float64
	probing bool
	at      time.Time
}

func (j *journal) note(t *law.Target, old, s *law.State, now time.Time) {
	j.count(old, s)
	j.noteSignals(t, old, s, now)
	j.noteLimits(t, old, s, now)
}

func (j *journal) noteSignals(t *law.Target, old, s *law.State, now time.Time) {
	for _, sig := range t.Signals {
		was, is := old.SignalStatus(t, sig), s.SignalStatus(t, sig)
		switch {
		case is.Stale && !was.Stale:
			j.add(slog.LevelWarn, Change{now, Phase(s.Phase), sig.Name, sig.Name + " has no recent reading, so it is unknown."})
		case was.Stale && !is.Stale && was.Seen:
			j.add(slog.LevelInfo, Change{now, Phase(s.Phase), sig.Name, sig.Name + " is being read again."})
		}
	}
}

func (j *journal) noteLimits(t *law.Target, old, s *law.State, now time.Time) {
	d := s.Intended()
	if s.Phase == law.Pinned {
		d = s.Decision
	}
	_, status, _ := cause(t, s)
	probing := status.Probing
	level, worthNoting := j.levelOf(d, now)
	switch {
	case probing && !j.probing, s.Phase == law.Pinned && s.Scales != old.Scales:
		level = max(level, slog.LevelInfo)
	case !worthNoting:
		j.probing = probing
		return
	case t.Observe: // only the log shows how deep a cut would go
		level = max(level, slog.LevelInfo)
	}
	j.phase, j.budget, j.probing, j.at = d.Phase, d.Budget, probing, now
	j.add(level, Change{now, Phase(s.Phase), s.Cause, explain(t, s)})
}

// levelOf says whether a decision differs enough from the last note to be noted, and at which log level.
func (j *journal) levelOf(d law.Decision, now time.Time) (level slog.Level, worthNoting bool) {
	// Two kinds of change are too brief to note. A budget touches its floor whenever a long queue drains,
	// and a budget held at the floor rises a little with each good reading.
	brief := d.Phase == law.AtFloor && now.Sub(j.at) < noteEvery ||
		j.phase == law.AtFloor && d.Phase == law.Limiting && d.Budget > 0 && d.Budget < j.budget*noteFactor
	switch {
	case brief || j.phase == "" && d.Phase == law.Healthy:
		return level, false
	case d.Phase != j.phase && (d.Phase == law.AtFloor || d.Phase == law.Limiting || d.Phase == law.Degraded || d.Phase == law.Unknown):
		return slog.LevelWarn, true
	case d.Phase != j.phase:
		return slog.LevelInfo, true
	}
	moved := d.Budget > j.budget*noteFactor || d.Budget < j.budget/noteFactor
	return slog.LevelDebug, now.Sub(j.at) >= noteEvery && d.Budget > 0 && moved
}

func (j *journal) add(level slog.Level, c Change) {
	if len(j.changes) == maxChanges {
		j.changes = j.changes[1:]
	}
	j.changes = append(j.changes, c)
	j.log.Log(context.Background(), level, c.Message, "phase", c.Phase, "signal", c.Signal)
}

// count records a move of the scales or, if their sum is unchanged, of the budget.
func (j *journal) count(old, s *law.State) {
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
	case s.Phase == law.Pinned:
		move.Signal = "pin"
	case s.Phase == law.Healthy && old.Phase == law.Healthy || s.Cause == "":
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
