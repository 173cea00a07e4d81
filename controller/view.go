package controller

import (
	"maps"
	"slices"
)

// A View is a target as its loop now sees it. Rates are the fleet's, in cost
// per second.
type View struct {
	Target  Target
	Phase   Phase
	Summary string
	Budget  float64 // +Inf while unlimited
	Pin     *Pin

	Admitted, Limited, Shed float64

	Priorities [priorities]PriorityView
	Signals    []SignalView // as in Target.Signals
	Changes    []Change     // oldest first
	Moves      map[Move]int64
}

// A PriorityView is one priority's part of a View.
type PriorityView struct {
	Scale float64
	// Floored means that requests are shed because the scale can go no lower.
	Floored bool
}

// A SignalView is one signal's part of a View.
type SignalView struct {
	Value float64 // meaningless when Stale
	Stale bool
}

// View returns the loop's current view.
func (l *Loop) View() View {
	l.mu.Lock()
	defer l.mu.Unlock()
	t, s := l.target, &l.state
	total := s.Rates.total()
	v := View{
		Target: *t, Phase: s.Phase, Summary: s.explain(t), Budget: unlimitedAsInf(s.Budget), Pin: l.pin,
		Admitted: total.Admitted, Limited: total.Limited, Shed: total.Shed,
		Changes: slices.Clone(l.journal.changes), Moves: map[Move]int64{},
	}
	for p := range priorities {
		f := s.Rates.of(p)
		floored := s.Scales[p] <= t.MinScale && s.Budget > 0 && f.Shed > 0.01*f.offered()
		v.Priorities[p] = PriorityView{Scale: s.Scales[p], Floored: floored}
	}
	for _, sig := range t.Signals {
		tr := s.Tracks[sig.Name]
		v.Moves[Move{true, sig.Name}], v.Moves[Move{false, sig.Name}] = 0, 0
		v.Signals = append(v.Signals, SignalView{Value: tr.Value, Stale: t.stale(sig, tr, s.Clock)})
	}
	maps.Copy(v.Moves, l.journal.moves)
	return v
}
