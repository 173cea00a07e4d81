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
	Usual   float64            `json:"usual"` // the rate admitted while healthy
	Signals map[string]signal  `json:"levels"`
	Routes  map[RouteID]*Route `json:"routes"`

	BlindFor    float64 `json:"blind_for,omitempty"`    // how long there has been traffic and no reading
	CutFor      float64 `json:"cut_for,omitempty"`      // how long some signal has had a budget
	UnneededFor float64 `json:"unneeded_for,omitempty"` // how long that budget has held nothing back

	// RecentRate is the rate admitted, smoothed over UsageMemory like a key's usage.
	RecentRate [Priorities]float64 `json:"lately"`
	// FairShare is the rate at which the mean key is admitted; see Keys. A key that asks for more is
	// heavy.
	FairShare [Priorities]float64 `json:"heavy_above"`

	Decision
	// Withheld is the decision that is not in force because the target is only observed.
	Withheld Decision `json:"withheld,omitzero"`
	Cause    string   `json:"cause"` // the signal behind the latest budget or phase
}

// A Decision is what a step asks of the gates.
type Decision struct {
	// Budget is the total cost per second to admit, or 0 for unlimited. It is the lower of SignalBudget
	// and the sum of the routes' allowances.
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

// Decode reads a stored state. A state of format 1 has the same fields for the traffic, the scales and the
// phase. It has none for the signals or the routes, so those are learnt again.
func Decode(text string) (s State, ok bool) {
	ok = json.Unmarshal([]byte(text), &s) == nil
	maps.DeleteFunc(s.Routes, func(_ RouteID, r *Route) bool { return r == nil })
	return s, ok && s.Phase != ""
}

// A SignalStatus describes one signal.
type SignalStatus struct {
	Value     float64 // meaningless when Stale
	Seen      bool    // the signal has been read at least once
	Stale     bool
	Probing   bool // a probe is testing whether a cut lowers the signal
	Tolerated bool // the signal is over its threshold, and a cut does not lower it
	// Usual is the signal's level on an ordinary day, and Suggested is a threshold that suits that level.
	// Both are 0 unless HasUsual is set.
	Usual, Suggested float64
	HasUsual         bool
}

// SignalStatus describes one of the target's signals.
func (s *State) SignalStatus(t *Target, sig Signal) SignalStatus {
	g := s.Signals[sig.Name]
	v := SignalStatus{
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
