package law

import (
	"maps"
	"slices"
)

// A State is all that the law remembers, and what it has decided. It is stored
// as JSON, as a Sample is: add fields, and never change what one means.
type State struct {
	Clock   float64             `json:"clock"`
	Daemons int                 `json:"daemons"`
	Rates   Flows               `json:"rates"`
	Ledger  ledger              `json:"ledger"`
	Tracks  map[string]track    `json:"signals"`
	Lately  [Priorities]float64 `json:"lately"` // the rate admitted, smoothed as a key's usage is

	Usual   float64 `json:"usual"`             // the rate admitted while all was well
	NoPast  bool    `json:"no_past,omitempty"` // Usual is a guess, as the cuts began before it was learned
	Slack   float64 `json:"slack"`             // for how long the budget has held nothing back
	Release float64 `json:"released_at"`       // when the last budget was lifted
	// Relapses grows while budgets return soon after their release.
	Relapses float64 `json:"relapses"`

	Decision
	// Withheld is the decision that is not in force because the target is only observed.
	Withheld   Decision            `json:"withheld,omitzero"`
	HeavyAbove [Priorities]float64 `json:"heavy_above"` // the admitted rate that makes a key heavy
	Cause      string              `json:"cause"`       // the signal behind the latest budget or phase
}

// A Decision is what a step asks of the gates.
type Decision struct {
	Budget float64             `json:"budget"` // 0 is unlimited
	Shares [Lanes]float64      `json:"shares"`
	Scales [Priorities]float64 `json:"scales"`
	Phase  Phase               `json:"phase"`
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

// clone returns a copy that a step may change. The copy shares each track's histograms, which
// is safe because they are never changed in place.
func (s State) clone() State {
	s.Ledger, s.Tracks = slices.Clone(s.Ledger), maps.Clone(s.Tracks)
	if s.Tracks == nil {
		s.Tracks = map[string]track{}
	}
	return s
}

// A Standing is how things stand with one signal.
type Standing struct {
	Value   float64 // meaningless when Stale
	Seen    bool    // it has ever been read
	Stale   bool
	Stage   Stage
	Excused bool // cutting was tried, and does not help
	// Usual is its level on an ordinary day, and Suggested a threshold to suit.
	// Both are 0 until HasUsual.
	Usual, Suggested float64
	HasUsual         bool
}

// Standing returns how things stand with one of the target's signals.
func (s *State) Standing(t *Target, sig Signal) Standing {
	tr := s.Tracks[sig.Name]
	v := Standing{Value: tr.Value, Seen: tr.SeenAt > 0, Stale: tr.stale(t, sig, s.Clock), Stage: tr.Stage, Excused: tr.excused()}
	v.HasUsual = tr.Norm.Spans > 0
	if v.HasUsual {
		v.Usual, v.Suggested = tr.Norm.Level, suggest(sig.Kind, tr.Norm.Level)
	}
	return v
}
