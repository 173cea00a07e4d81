package law

import "math"

// This file answers one question: is the service overloaded? Until it says yes, only a ceiling refuses.

const (
	// A route is late once lateRequests more of its requests have been late than is usual.
	lateRequests = 3
	// enoughLate is how many late requests can be evidence, on one route or on several together.
	enoughLate = 6
	// Traffic over surgeRatio times the usual is a surge, once the excess is over surgeRequests plus
	// surgeClumps clumps. Chance seldom gives so many.
	surgeRatio, surgeRequests, surgeClumps = 1.4, 8, 4
	// At the usual traffic, an overload takes climbsNeeded climbs. A dependency that turns slow gives one.
	climbsNeeded = 2
)

// followLateness sums the late requests beyond those that the percentile and the route's habits allow.
func (r *Route) followLateness(in *RouteSample, c *routeStep) {
	allowed := c.allowedLate() + 1.5*r.LateShare
	r.Lateness = leakySum(r.Lateness, in.Late-allowed*in.Latency.Count, 4*enoughLate, c.dt/max(1, r.Latency()))
}

func (c *routeStep) allowedLate() float64 { return 1 - c.Percentile/100 }

// followExcess sums the requests beyond the usual traffic.
func (r *Route) followExcess(in *RouteSample, c *routeStep) {
	r.Excess = leakySum(r.Excess, in.Counts.Total().Demand()-surgeRatio*r.Usual*c.dt, 2*r.surgeAbove(), c.dt/2)
}

func (r *Route) surgeAbove() float64 { return surgeRequests + surgeClumps*r.Clump }
func (r *Route) surging() bool       { return r.Excess > r.surgeAbove() }
func (r *Route) calm() bool          { return r.Excess < r.surgeAbove()/3 }

// floods reports whether a surge has left many of a route's requests overdue. That shows before they end.
func (r *Route) floods(c *routeStep) bool {
	return r.surging() && r.SinceReport == 0 && r.overdue(c) >= max(enoughLate, r.Clump, 0.15*r.InFlight)
}

// clogs reports whether a route's requests had been running for far too long when the service stalled.
// They then hold its workers. A pause, in contrast, stops all requests at one moment.
func (r *Route) clogs(c *routeStep) bool {
	before := c.stalledFor + c.dt + 2*r.lateAfter(c.Signal)
	return c.stalledFor >= 2*c.dt && r.InFlight-r.admittedWithin(before, c.dt) >= lateRequests
}

// A watch follows the late requests of all routes that are not cut.
//
// Its measure is the floor: the latency of the fastest late request. A queue holds up every request in it,
// so while a backlog grows, the floor climbs past what was typical a moment ago. A slow dependency, a pause
// or a burst lifts the floor only once.
type watch struct {
	Window  lateWindow `json:"window"`
	Rung    float64    `json:"rung"`    // the typical late latency at the last climb; 0 while nothing is late
	Backlog float64    `json:"backlog"` // the overdue requests then
	Climbs  int        `json:"climbs"`
	Since   float64    `json:"since"` // the time since then
	Pace    float64    `json:"pace"`  // the time that the last climb took
}

// A lateWindow gathers requests until enough of them have been late.
type lateWindow struct {
	Ended     float64 `json:"ended"`
	Late      float64 `json:"late"`
	Abandoned float64 `json:"abandoned"`
	Speed     float64 `json:"speed"`
	Floor     float64 `json:"floor"`
}

// overloaded takes the routes that are not cut, and reports whether they show an overload.
func (w *watch) overloaded(c *routeStep, routes []sampled) bool {
	var lateness, backlog, arrived, ended float64
	surge := false
	for _, r := range routes {
		known := r.State != New || !r.young() && r.Baseline.Count >= fewSamples // a new route has no usual traffic or latency to compare with
		if known && (r.floods(c) || r.clogs(c)) {
			return true
		}
		if backlog += r.overdue(c); r.Lateness > 0 {
			lateness, arrived, ended = lateness+r.Lateness, arrived+r.in.Counts.Total().Demand(), ended+r.in.Ended
			surge = surge || known && r.surging() && r.Lateness >= lateRequests
			w.Window.add(r.in)
		}
	}
	if w.Since += c.dt; lateness < lateRequests {
		*w = watch{}
	}
	if w.Window.Late < enoughLate || lateness < enoughLate {
		return false
	}
	w.climb(c, backlog)
	if c.KeepCuts {
		return w.Since >= confirmReadings*c.dt || w.Climbs > 0
	}
	return w.Climbs >= climbsNeeded || surge && (w.Climbs > 0 || arrived > 1.3*ended)
}

func (l *lateWindow) add(in *RouteSample) {
	l.Ended, l.Late, l.Abandoned = l.Ended+in.Latency.Count, l.Late+in.Late, l.Abandoned+in.Abandoned
	l.Speed, l.Floor = l.Speed+in.Speed, lowest(l.Floor, in.Floor)
}

// climb ends a window. Callers that give up hide the rest of a climb, so a window full of them counts as one.
func (w *watch) climb(c *routeStep, backlog float64) {
	l := w.Window
	typical := l.Late / l.Speed // the harmonic mean, which the fast routes decide
	climbed := l.Floor > w.Rung+c.Threshold/8 && backlog >= w.Backlog+math.Sqrt(w.Backlog)
	expired := w.Climbs > 0 && w.Since > 2*(w.Pace+typical+2)
	switch {
	case w.Rung > 0 && (climbed || l.Abandoned > l.Ended/2):
		*w = watch{Rung: typical, Backlog: backlog, Climbs: w.Climbs + 1, Pace: w.Since}
	case w.Rung == 0 || typical < 0.85*w.Rung || expired:
		*w = watch{Rung: typical, Backlog: backlog}
	default:
		w.Window = lateWindow{}
	}
}

// settled reports whether a route has been late for so long, without an overload, that it has only become
// slower.
func (w *watch) settled(r *Route) bool {
	long := 3 * max(2, r.Recent.weightedMean())
	return r.Since > long && (w.Climbs == 0 || w.Since > max(long, 2*w.Pace))
}
