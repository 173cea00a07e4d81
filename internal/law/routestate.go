package law

// A RouteState says what the law does with a route.
type RouteState uint8

// The states. In the first three, nothing but the ceiling refuses a request.
const (
	New    RouteState = iota // its habits are still being learnt
	OnTime                   // it behaves as usual
	Late                     // it is slower than usual, and the cause is not known yet
	Spared                   // it waits in a cut's queue, and asks for less than its share
	Held                     // it waits in a cut's queue, and is held to its share
)

// A reason says why a route changes its state.
type reason uint8

const (
	unchanged  reason = iota
	learnt            // its first latencies are its baseline
	turnedLate        // too many of its requests are late
	caughtUp          // they no longer are
	onlySlower        // it has stayed late without an overload
	waits             // it is in the queue of a cut
	elsewhere         // it answers too fast to be in that queue
	cutEnded
	overShare
	underShare
)

// A route is Held once it asks for heldAbove of its share, and Spared again under sparedBelow of it.
const heldAbove, sparedBelow = 0.8, 0.6

// next returns a route's next state, and the reason. For a route in a cut, q is that cut, or nil if it has
// ended. For any other route, q is a cut that it could join, or nil.
func (r *Route) next(c *routeStep, w *watch, q *cut) (RouteState, reason) {
	if r.CutID != 0 {
		return r.nextInCut(c, q)
	}
	late := r.Lateness >= lateRequests
	switch {
	case q != nil && q.includes(r, c):
		return Spared, waits
	case r.State != OnTime && late && w.settled(r) && !c.KeepCuts:
		return OnTime, onlySlower
	case r.State == New && !late && !r.young() && r.Baseline.Count >= minSamples && r.overdue(c) < 1:
		return OnTime, learnt
	case r.State == OnTime && late:
		return Late, turnedLate
	case r.State == Late && r.Lateness < lateRequests/2.0:
		return OnTime, caughtUp
	}
	return r.State, unchanged
}

func (r *Route) nextInCut(c *routeStep, q *cut) (RouteState, reason) {
	switch offered := r.Rates.Total().Offered(); {
	case q == nil:
		return OnTime, cutEnded
	case q.excludes(r, c):
		return OnTime, elsewhere
	case offered > heldAbove*q.shareOf(r, c):
		return Held, overShare
	case offered <= sparedBelow*q.shareOf(r, c):
		return Spared, underShare
	}
	return r.State, unchanged
}

// advance puts a route in its next state. It is the only place where the state changes.
func (r *Route) advance(c *routeStep, w *watch, q *cut) {
	state, why := r.next(c, w, q)
	switch why {
	case onlySlower:
		r.rebase()
	case waits:
		r.CutID = q.ID
	case cutEnded, elsewhere:
		r.CutID, r.Lateness = 0, 0
	default:
	}
	if state != r.State {
		r.State, r.Since = state, 0
	}
}

// Cut reports whether the route is held to its share, or is shedding at its ceiling.
func (r *Route) Cut() bool { return r.State == Held || r.atCeiling() }
