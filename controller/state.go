package controller

import (
	"maps"
	"math"
	"slices"
)

// The types in this file are stored in Redis as JSON: add fields, and never
// change what one means. Times are seconds on the state's own clock, and rates
// are cost per second across the fleet.

// Each priority has two lanes, and its light keys are served before its heavy ones.
const lanes = 2 * int(priorities)

func lightLane(p Priority) int { return 2 * int(p) }
func heavyLane(p Priority) int { return 2*int(p) + 1 }

// A flow is what became of the cost offered in one lane.
type flow struct {
	Admitted float64 `json:"admitted,omitempty"`
	Limited  float64 `json:"limited,omitempty"` // denied by its own limits
	Shed     float64 `json:"shed,omitempty"`
}

func (f flow) offered() float64 { return f.Admitted + f.Limited + f.Shed }

// demand estimates what passes the per-key limits. Shed requests never reach
// them, so they are taken to pass as often as the others.
func (f flow) demand() float64 {
	if f.Limited <= 0 {
		return f.Admitted + f.Shed
	}
	return f.Admitted + f.Shed*f.Admitted/(f.Admitted+f.Limited)
}

func (f flow) plus(o flow) flow {
	return flow{f.Admitted + o.Admitted, f.Limited + o.Limited, f.Shed + o.Shed}
}

func (f flow) times(k float64) flow { return flow{f.Admitted * k, f.Limited * k, f.Shed * k} }

type flows [lanes]flow

func (fs *flows) total() (sum flow) {
	for _, f := range fs {
		sum = sum.plus(f)
	}
	return sum
}

func (fs *flows) of(p Priority) flow { return fs[lightLane(p)].plus(fs[heavyLane(p)]) }

// follow moves these rates toward the counts seen over dt.
func (fs *flows) follow(counts *flows, dt float64) {
	const smoothing = 0.5
	k := weight(dt, smoothing)
	for i := range fs {
		if fs[i] = fs[i].times(1 - k).plus(counts[i].times(k / dt)); fs[i].offered() < 1e-6 {
			fs[i] = flow{}
		}
	}
}

// usage sums, over the cost offered, the rate at which its key was admitted
// lately. Divided by that cost, it describes the key behind the average request.
type usage struct {
	Rate  float64 `json:"rate,omitempty"`
	Scale float64 `json:"scale,omitempty"` // that rate over the key's configured one
}

func (u usage) times(k float64) usage { return usage{u.Rate * k, u.Scale * k} }

// A sample is one interval as one daemon saw it, or as all of them did.
type sample struct {
	Daemons int               `json:"daemons"`
	Counts  flows             `json:"counts"`
	Usage   [priorities]usage `json:"usage"`
	// Need sums, over the cost offered, the least scale at which that cost fits.
	Need     [priorities]float64 `json:"need"`
	Readings map[string]Reading  `json:"readings,omitempty"`

	guessed bool // the counts are one daemon's, enlarged to stand for several
}

func (s *sample) merge(o sample) {
	s.Daemons += o.Daemons
	for i := range s.Counts {
		s.Counts[i] = s.Counts[i].plus(o.Counts[i])
	}
	for p := range s.Usage {
		s.Usage[p] = usage{s.Usage[p].Rate + o.Usage[p].Rate, s.Usage[p].Scale + o.Usage[p].Scale}
		s.Need[p] += o.Need[p]
	}
	if s.Readings == nil {
		s.Readings = map[string]Reading{}
	}
	for name, r := range o.Readings {
		merged := s.Readings[name]
		merged.merge(r)
		s.Readings[name] = merged
	}
}

// state is all that the law remembers, and what it has decided.
type state struct {
	Clock      float64             `json:"clock"`
	Daemons    int                 `json:"daemons"`
	Rates      flows               `json:"rates"`
	Ledger     ledger              `json:"ledger"`
	Tracks     map[string]track    `json:"tracks"`
	Lately     [priorities]float64 `json:"lately"` // the rate admitted, smoothed as a key's usage is
	Usual      float64             `json:"usual"`  // the rate admitted while all was well
	Slack      float64             `json:"slack"`  // for how long the budget has held nothing back
	ReleasedAt float64             `json:"released_at"`
	Relapses   float64             `json:"relapses"` // grows while budgets return soon after their release

	Budget     float64             `json:"budget"` // 0 is unlimited
	Shares     [lanes]float64      `json:"shares"`
	HeavyAbove [priorities]float64 `json:"heavy_above"` // the admitted rate that makes a key heavy
	Scales     [priorities]float64 `json:"scales"`
	Phase      Phase               `json:"phase"`
	Cause      string              `json:"cause"` // the signal that set the latest budget
}

func newState() state { return state{Scales: [priorities]float64{1, 1, 1}, Phase: Healthy} }

func (s state) clone() state {
	s.Ledger, s.Tracks = slices.Clone(s.Ledger), maps.Clone(s.Tracks)
	if s.Tracks == nil {
		s.Tracks = map[string]track{}
	}
	return s
}

// A Phase sums up what the controller is doing to a target.
type Phase string

// The phases.
const (
	Healthy    Phase = "healthy"
	Limiting   Phase = "limiting"
	AtFloor    Phase = "at_floor" // cut as far as allowed, and still over a threshold
	Recovering Phase = "recovering"
	Pinned     Phase = "pinned"
)

// weight is how far an exponential average with this time constant moves in dt.
func weight(dt, constant float64) float64 { return 1 - math.Exp(-dt/constant) }

func toward(old, target, weight float64) float64 { return old + (target-old)*weight }

func clamp(x, low, high float64) float64 { return min(max(x, low), high) }
