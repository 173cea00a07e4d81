package law

import (
	"encoding/json"
	"maps"
)

// A State is all that the law remembers, and what it has decided. It is stored
// as JSON, as a Sample is: add fields, and never change what one means.
type State struct {
	Clock   float64            `json:"clock"`
	Daemons int                `json:"daemons"`
	Rates   Flows              `json:"rates"`
	Usual   float64            `json:"usual"` // the rate admitted while all was well
	Signals map[string]signal  `json:"levels"`
	Routes  map[RouteID]*Route `json:"routes"`

	CutFor  float64 `json:"cut_for,omitempty"`  // for how long some signal has had a budget
	CalmFor float64 `json:"calm_for,omitempty"` // for how long that budget has held nothing back

	Lately    [Priorities]float64 `json:"lately"`      // the rate admitted, smoothed as a key's usage is
	FairShare [Priorities]float64 `json:"heavy_above"` // what the key behind the average request is admitted; a key that asks for more is heavy

	Decision
	// Withheld is the decision that is not in force because the target is only observed.
	Withheld Decision `json:"withheld,omitzero"`
	Cause    string   `json:"cause"` // the signal behind the latest budget or phase
}

// A Decision is what a step asks of the gates.
type Decision struct {
	// Budget is the cost per second that is admitted in all, and 0 is unlimited. It is the lower
	// of SignalBudget and what the routes' allowances add up to.
	Budget       float64             `json:"budget"`
	SignalBudget float64             `json:"signal_budget,omitempty"`
	Allowances   bool                `json:"allowances,omitempty"`  // the routes' allowances are in force
	RoutesOnly   bool                `json:"routes_only,omitempty"` // only routes that are cut are scaled
	Scales       [Priorities]float64 `json:"scales"`
	Phase        Phase               `json:"phase"`
}

// Untouched is the decision that leaves all limits as configured.
func Untouched() Decision { return Decision{Scales: [Priorities]float64{1, 1, 1}, Phase: Healthy} }

// NewState returns the state of a target about which nothing is known.
func NewState() State { return State{Decision: Untouched()} }

// Intended returns what the law wants, whether or not that is in force.
func (s *State) Intended() Decision {
	if s.Withheld.Phase != "" {
		return s.Withheld
	}
	return s.Decision
}

// clone returns a copy that a step may change.
func (s State) clone() State {
	routes := make(map[RouteID]*Route, len(s.Routes))
	for id, r := range s.Routes {
		routes[id] = new(*r)
	}
	s.Routes, s.Signals = routes, maps.Clone(s.Signals)
	return s
}

// Encode returns the state as text.
func (s *State) Encode() string {
	text, _ := json.Marshal(s) // fails only on NaN, and then each daemon keeps its own state
	return string(text)
}

// Decode reads a stored state. One of format 1 has the same fields for the traffic, the scales
// and the phase, and none for the signals or routes, which are then learnt anew.
func Decode(text string) (s State, ok bool) {
	ok = json.Unmarshal([]byte(text), &s) == nil
	maps.DeleteFunc(s.Routes, func(_ RouteID, r *Route) bool { return r == nil })
	return s, ok && s.Phase != ""
}

// A Standing is how things stand with one signal.
type Standing struct {
	Value     float64 // meaningless when Stale
	Seen      bool    // it has ever been read
	Stale     bool
	Probing   bool // a cut is testing whether cuts help
	Tolerated bool // they do not
	// Usual is its level on an ordinary day, and Suggested a threshold to suit.
	// Both are 0 until HasUsual.
	Usual, Suggested float64
	HasUsual         bool
}

// Standing returns how things stand with one of the target's signals.
func (s *State) Standing(t *Target, sig Signal) Standing {
	g := s.Signals[sig.Name]
	v := Standing{
		Value: g.Value, Seen: g.SeenAt > 0, Stale: g.stale(t, sig, s.Clock),
		Probing: g.Budget.Probe.On, Tolerated: g.Budget.Baseline > 0 && g.Budget.Mean > sig.Threshold,
	}
	if sig.Kind == Latency {
		for _, r := range s.Routes {
			v.Probing, v.Tolerated = v.Probing || r.Probing(), v.Tolerated || r.Degraded
		}
	}
	if v.HasUsual = g.Usual.Spans > 0; v.HasUsual {
		v.Usual, v.Suggested = g.Usual.Level, suggest(sig.Kind, g.Usual.Level)
	}
	return v
}
