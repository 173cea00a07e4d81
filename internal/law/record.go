package law

import (
	"encoding/json"
	"slices"
)

// A record is a State as it is stored. Daemons of format 1 share it during an
// upgrade: they follow its decision, and one that takes a step drops every field
// that it does not know.
type record struct {
	State
	Format1 map[string]format1Track `json:"tracks"`
	// Degraded is set when the phase is Degraded. Format 1 lacks that phase, so another is
	// stored in its place.
	Degraded bool `json:"degraded,omitempty"`
}

// A format1Track is what format 1 keeps of a signal, whatever its kind.
type format1Track struct {
	Value  float64 `json:"value"`
	SeenAt float64 `json:"seen_at"`
	Gap    float64 `json:"gap"`
	Bid    float64 `json:"bid"`
	alarm
	rest
	Anchor   float64 `json:"anchor"`
	Done     float64 `json:"done,omitempty"`
	Level    float64 `json:"level,omitempty"`
	Speed    float64 `json:"speed,omitempty"`
	HalvedAt float64 `json:"halved_at,omitempty"`
}

// Encode returns the state as text.
func (s *State) Encode() string {
	r := record{State: *s, Format1: map[string]format1Track{}, Degraded: s.Phase == Degraded}
	if r.Degraded {
		r.Phase = Healthy
		if s.Budget > 0 || slices.Min(s.Scales[:]) < 1 {
			r.Phase = Limiting
		}
	}
	for name, tr := range s.Tracks {
		m := tr.Models // all but one are zero
		r.Format1[name] = format1Track{
			Value: tr.Value, SeenAt: tr.SeenAt, Gap: tr.Gap, Bid: tr.Bid, alarm: tr.Alarm, rest: tr.Rest,
			Anchor: m.Queue.Anchor + m.CPU.Anchor + m.Failures.Anchor + m.Stock.Anchor,
			Done:   m.Queue.Done, Level: m.CPU.Level + m.Stock.Level, Speed: m.Stock.Speed, HalvedAt: m.CPU.HalvedAt,
		}
	}
	text, _ := json.Marshal(r) // fails only on NaN, and then each daemon keeps its own state
	return string(text)
}

// Decode reads a stored state. If a daemon of format 1 stored it, the fields that format 1
// drops are taken from known, the last state that this daemon saw.
func Decode(text string, t *Target, known *State) (s State, ok bool) {
	var r record
	if json.Unmarshal([]byte(text), &r) != nil {
		return s, false
	}
	if r.Degraded {
		r.Phase = Degraded
	}
	if r.Tracks != nil {
		return r.State, true
	}
	r.Tracks, r.NoPast = map[string]track{}, known.NoPast
	for _, sig := range t.Signals {
		if old, found := r.Format1[sig.Name]; found {
			r.Tracks[sig.Name] = old.over(known.Tracks[sig.Name], sig.Kind)
		}
	}
	return r.State, true
}

// over returns the track with everything that format 1 knows of it replaced.
func (f format1Track) over(tr track, kind Kind) track {
	tr.Value, tr.SeenAt, tr.Gap = f.Value, f.SeenAt, f.Gap
	if !tr.excused() {
		// Format 1 knows no excuses, so its alarm and rest are wrong for an excused signal.
		tr.Alarm, tr.Rest = f.alarm, f.rest
	}
	switch {
	case f.Bid == 0:
		tr.enter(Watching, f.SeenAt)
	case tr.Stage == Watching && tr.excused() || tr.Stage == Testing:
		// Ignore the bid, which format 1 made without knowing of the excuse or the trial.
	default:
		tr.enter(Holding, f.SeenAt)
		tr.Bid = f.Bid
	}
	switch m := &tr.Models; kind {
	case Latency:
		m.Queue.Done = f.Done
	case CPU:
		m.CPU.Level, m.CPU.HalvedAt = f.Level, f.HalvedAt
	case Memory, Custom:
		m.Stock.Level, m.Stock.Speed = f.Level, f.Speed
	case Errors:
	}
	tr.Models.of(kind).resume(f.Anchor)
	return tr
}
