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
	case s.Intended().Phase == law.Unknown:
		return "Nothing is being cut, but no signal has a reading, so an overload would go unnoticed."
	case t.Observe:
		return "Observing, so nothing is cut. " + wouldDo(t, s)
	case s.Phase == law.Healthy:
		return "Nothing is being cut."
	case s.Phase == law.Degraded:
		return "Load is not the cause, so limiting does not help: " + reason(t, s) + stillCut(s)
	case s.Phase == law.Recovering:
		return "Limits are growing back: " + reason(t, s)
	case s.Budget == 0 && s.Phase == law.AtFloor:
		return "Limits are held at min_scale: " + reason(t, s)
	case s.Budget == 0:
		return "Limits are shrinking: " + reason(t, s)
	}
	what := "Admitting " + admitting(s)
	switch sig, status, _ := cause(t, s); {
	case status.Probing && !byRoutes(sig, s):
		what += " for a moment, to learn whether limiting helps"
	case s.Phase == law.AtFloor:
		what += ", which is the floor"
	}
	return what + ": " + reason(t, s)
}

// admitting gives the same figures as the view's rates.
func admitting(s *law.State) string {
	rates := s.Rates.Total()
	return fmt.Sprintf("%.0f of %.0f a second", rates.Admitted, rates.Offered())
}

func wouldAdmit(s *law.State) string {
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
		return "Nothing would be cut in enforce mode either."
	case d.Phase == law.Recovering:
		return "Limits would be growing back: " + reason(t, s)
	case d.Budget == 0:
		return "It would scale " + limits + ": " + reason(t, s)
	}
	text := "It would admit " + wouldAdmit(s) + ", with " + limits + ": " + reason(t, s)
	if sig, _, _ := cause(t, s); !sig.KeepCuts {
		text += " It would undo that if it did not help."
	}
	return text
}

// stillCut describes the cuts that remain while a target is degraded.
func stillCut(s *law.State) (text string) {
	if scale := slices.Min(s.Scales[:]); scale < 1 {
		text = fmt.Sprintf(" The busiest keys' limits are at %.0f%%, and growing back.", 100*scale)
	}
	if s.Budget > 0 {
		text += fmt.Sprintf(" No latency signal can show an overload, so at most %.0f a second are admitted.", s.Budget)
	}
	return text
}

func cause(t *law.Target, s *law.State) (sig law.Signal, status law.SignalStatus, found bool) {
	i := slices.IndexFunc(t.Signals, func(sig law.Signal) bool { return sig.Name == s.Cause })
	if i < 0 {
		return sig, status, false
	}
	return t.Signals[i], s.SignalStatus(t, t.Signals[i]), true
}

// byRoutes reports whether the routes' limits act for this signal, in place of a budget.
func byRoutes(sig law.Signal, s *law.State) bool { return sig.Kind == law.Latency && len(s.Routes) > 0 }

func reason(t *law.Target, s *law.State) string { return aboutSignal(t, s) + aboutRoutes(t, s) }

func aboutSignal(t *law.Target, s *law.State) string {
	sig, status, found := cause(t, s)
	over, side := status.Value > sig.Threshold, "is %s, under"
	switch {
	case !found:
		return "no signal is over its threshold."
	case status.Stale:
		return sig.Name + " is unknown."
	case over && s.Phase == law.AtFloor:
		side = "is still %s, over"
	case over:
		side = "is %s, over"
	case status.Tolerated && (s.Phase == law.Degraded || !byRoutes(sig, s)):
		side = "is %s just now, but has recently been over"
	case s.Budget > 0:
		side = "is held at %s, under"
	}
	text := fmt.Sprintf("%s "+side+" its threshold of %s.", sig.Name, sig.Kind.Format(status.Value), sig.Kind.Format(sig.Threshold))
	if status.Tolerated && s.Phase != law.Degraded && !byRoutes(sig, s) {
		text += " Limiting does not help with that, so only the load on top of it is cut."
	}
	return text
}

// aboutRoutes returns a sentence for each route that is not healthy, or "" if all are. Each starts with a space.
func aboutRoutes(t *law.Target, s *law.State) (text string) {
	const named = 3
	routes := slices.DeleteFunc(routeViews(s), func(r RouteView) bool { return r.State == RouteHealthy })
	for _, r := range routes[:min(named, len(routes))] {
		text += fmt.Sprintf(" The route %q %s.", r.Name, r.explain(t.Observe))
	}
	if len(routes) > named {
		text += fmt.Sprintf(" In all, %d routes are slow or cut.", len(routes))
	}
	return text
}

// explain says what is done about a route that is not healthy, and why. The text follows the route's name
// in a sentence.
func (r *RouteView) explain(observed bool) string {
	is := "is"
	if observed {
		is = "would be"
	}
	held := fmt.Sprintf("%s held at %.0f in flight", is, max(1, r.Limit))
	switch r.State {
	case RouteDegraded:
		return "is slow even without a queue"
	case RouteProbing:
		return "is slow, and " + is + " cut for a moment to learn whether limiting helps"
	case RouteAtCeiling:
		return held + ", which is far more than usual"
	case RouteYielding:
		return held + ", because another route may be waiting behind it"
	default:
		return held + ", because more would only queue"
	}
}
