package controller

import (
	"fmt"
	"slices"

	"github.com/adaptived/adaptived/internal/law"
)

// explain says in plain words what is being done, and why.
func explain(t *law.Target, s *law.State) string {
	switch {
	case s.Phase == law.Pinned:
		return fmt.Sprintf("An operator has pinned the limits at %.0f%%.", s.Scales[Normal]*100)
	case t.Observe:
		return "Observing, so nothing is cut. " + wouldDo(t, s)
	case s.Phase == law.Healthy:
		return "Nothing is being cut."
	case s.Phase == law.Degraded:
		return "Limiting was tried and does not help, so the cut was undone: " + reason(t, s) + leniency(t, s)
	case s.Phase == law.Recovering:
		return "Limits are growing back: " + reason(t, s)
	case s.Budget == 0 && s.Phase == law.AtFloor:
		return "Limits are held at min_scale: " + reason(t, s)
	case s.Budget == 0:
		return "Limits are shrinking: " + reason(t, s)
	}
	what := "Admitting " + admitting(s)
	switch _, standing, _ := cause(t, s); {
	case standing.Stage == law.Testing:
		what += " for a moment, to learn whether limiting helps"
	case s.Phase == law.AtFloor:
		what += ", which is the floor"
	}
	return what + ": " + reason(t, s)
}

func admitting(s *law.State) string {
	budget := s.Intended().Budget
	if offered := s.Rates.Total().Offered(); offered > budget {
		return fmt.Sprintf("%.0f of %.0f a second", budget, offered)
	}
	return fmt.Sprintf("up to %.0f a second", budget)
}

// wouldDo is explain for a target that is only observed.
func wouldDo(t *law.Target, s *law.State) string {
	d := s.Intended()
	limits := fmt.Sprintf("limits down to %.0f%%", 100*slices.Min(d.Scales[:]))
	switch {
	case d.Phase == law.Healthy:
		return "Nothing would be."
	case d.Phase == law.Recovering:
		return "Limits would be growing back: " + reason(t, s)
	case d.Budget == 0:
		return "It would scale " + limits + ": " + reason(t, s)
	}
	text := "It would admit " + admitting(s) + ", with " + limits + ": " + reason(t, s)
	if sig, _, _ := cause(t, s); !sig.KeepCuts {
		text += " It would undo that if it did not help."
	}
	return text
}

// leniency says what still applies while a target is degraded.
func leniency(t *law.Target, s *law.State) (text string) {
	if slices.Min(s.Scales[:]) < 1 {
		text = " Per-key limits stay smaller meanwhile."
	}
	if sig, _, _ := cause(t, s); s.Budget > 0 && sig.Kind == law.Latency {
		text += fmt.Sprintf(" A surge would show late, so it is let in gradually: up to %.0f a second.", s.Budget)
	} else if s.Budget > 0 {
		text += fmt.Sprintf(" With no latency to show an overload, at most %.0f a second are admitted.", s.Budget)
	}
	return text
}

func cause(t *law.Target, s *law.State) (sig law.Signal, standing law.Standing, found bool) {
	i := slices.IndexFunc(t.Signals, func(sig law.Signal) bool { return sig.Name == s.Cause })
	if i < 0 {
		return sig, standing, false
	}
	return t.Signals[i], s.Standing(t, t.Signals[i]), true
}

func reason(t *law.Target, s *law.State) string {
	sig, standing, found := cause(t, s)
	over, side := standing.Value > sig.Threshold, "is %s, under"
	switch {
	case !found:
		return "no signal is over its threshold."
	case standing.Stale:
		return sig.Name + " is unknown."
	case standing.Stage == law.Draining && !over:
		return fmt.Sprintf("a surge is queueing, and would take %s over its threshold of %s.", sig.Name, sig.Kind.Format(sig.Threshold))
	case over && s.Phase == law.AtFloor:
		side = "is still %s, over"
	case over:
		side = "is %s, over"
	case standing.Excused:
		side = "is %s just now, but has lately been over"
	case s.Budget > 0 && standing.Stage == law.Holding:
		side = "is held at %s, under"
	}
	text := fmt.Sprintf("%s "+side+" its threshold of %s.", sig.Name, sig.Kind.Format(standing.Value), sig.Kind.Format(sig.Threshold))
	if standing.Excused && s.Phase != law.Degraded {
		text += " Limiting does not help with that, so only the load on top of it is cut."
	}
	return text
}
