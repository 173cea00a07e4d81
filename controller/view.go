package controller

import (
	"cmp"
	"maps"
	"slices"

	"github.com/adaptived/adaptived/internal/law"
)

// A View is a target as its loop now sees it. Rates are the fleet's, in cost
// per second.
type View struct {
	Target  Target
	Phase   Phase
	Summary string
	Budget  float64 // +Inf while unlimited
	Pin     *Pin
	Would   *Would // nil unless the target is only observed

	Admitted, Limited, Shed float64

	Priorities [law.Priorities]PriorityView
	Signals    []SignalView // as in Target.Signals
	Routes     []RouteView  // cut routes first, and then the busiest
	Changes    []Change     // oldest first
	Moves      map[Move]int64
}

// Would is the decision that would be in force if the target were not only observed.
type Would struct {
	Phase  Phase
	Signal string  // the signal that caused the latest cut
	Budget float64 // +Inf while unlimited
	Scales [law.Priorities]float64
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
	Seen  bool // the signal has been read at least once
	// Usual is the signal's level on an ordinary day, and Suggested is a threshold that suits that level.
	// Both are 0 unless HasUsual is set.
	Usual, Suggested float64
	HasUsual         bool
}

// View returns the loop's current view.
func (l *Loop) View() View {
	l.mu.Lock()
	defer l.mu.Unlock()
	t, s := l.target, &l.state
	total := s.Rates.Total()
	v := View{
		Target: l.given, Phase: Phase(s.Phase), Summary: explain(t, s), Budget: unlimitedAsInf(s.Budget), Pin: l.pin,
		Admitted: total.Admitted, Limited: total.Limited, Shed: total.Shed,
		Changes: slices.Clone(l.journal.changes), Moves: map[Move]int64{},
	}
	if d := s.Intended(); t.Observe {
		v.Would = &Would{Phase(d.Phase), s.Cause, unlimitedAsInf(d.Budget), d.Scales}
	}
	for p := range law.Priorities {
		f := s.Rates.Of(p)
		floored := s.Scales[p] <= t.MinScale && s.Budget > 0 && f.Sheds()
		v.Priorities[p] = PriorityView{Scale: s.Scales[p], Floored: floored}
	}
	for _, sig := range t.Signals {
		is := s.SignalStatus(t, sig)
		v.Moves[Move{true, sig.Name}], v.Moves[Move{false, sig.Name}] = 0, 0
		v.Signals = append(v.Signals, SignalView{Value: is.Value, Stale: is.Stale, Seen: is.Seen, Usual: is.Usual, Suggested: is.Suggested, HasUsual: is.HasUsual})
	}
	v.Routes = routeViews(s)
	l.gate.mu.Lock()
	defer l.gate.mu.Unlock()
	for i, r := range v.Routes {
		v.Routes[i].WholeName = cmp.Or(l.gate.names.label(r.ID, true), r.Name)
	}
	maps.Copy(v.Moves, l.journal.moves)
	return v
}
