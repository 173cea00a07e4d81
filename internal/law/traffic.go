package law

// Lanes is the number of lanes among which a budget is split. Each priority has two, and its
// light keys are served before its heavy ones.
const Lanes = 2 * int(Priorities)

// LightLane returns the lane of a priority's light keys.
func LightLane(p Priority) int { return 2 * int(p) }

// HeavyLane returns the lane of a priority's heavy keys.
func HeavyLane(p Priority) int { return 2*int(p) + 1 }

// A Flow is what became of the cost offered in one lane.
type Flow struct {
	Admitted float64 `json:"admitted,omitempty"`
	Limited  float64 `json:"limited,omitempty"` // denied by its own limits
	Shed     float64 `json:"shed,omitempty"`
}

// Offered is all of the cost.
func (f Flow) Offered() float64 { return f.Admitted + f.Limited + f.Shed }

// Demand estimates what passes the per-key limits. Shed requests never reach
// them, so they are taken to pass as often as the others.
func (f Flow) Demand() float64 {
	if f.Limited <= 0 {
		return f.Admitted + f.Shed
	}
	return f.Admitted + f.Shed*f.Admitted/(f.Admitted+f.Limited)
}

// negligible is the share of denials that chance bunching causes in a flow with room.
const negligible = 0.01

// Sheds reports whether the budget is holding this flow back.
func (f Flow) Sheds() bool { return f.Shed > negligible*f.Offered() }

func (f Flow) plus(o Flow) Flow {
	return Flow{f.Admitted + o.Admitted, f.Limited + o.Limited, f.Shed + o.Shed}
}

func (f Flow) times(k float64) Flow { return Flow{f.Admitted * k, f.Limited * k, f.Shed * k} }

// Flows are the flows of all lanes.
type Flows [Lanes]Flow

// Total sums the lanes.
func (fs *Flows) Total() (sum Flow) {
	for _, f := range fs {
		sum = sum.plus(f)
	}
	return sum
}

// Of sums one priority's lanes.
func (fs *Flows) Of(p Priority) Flow { return fs[LightLane(p)].plus(fs[HeavyLane(p)]) }

const (
	rateMemory = 0.5  // seconds: two steps, to even out chance and still follow a surge
	noRate     = 1e-6 // a rate that has faded this far is dropped, to keep the record short
)

// Follow moves these rates toward the counts seen over dt.
func (fs *Flows) Follow(counts *Flows, dt float64) {
	k := Weight(dt, rateMemory)
	for i := range fs {
		fs[i] = fs[i].times(1 - k).plus(counts[i].times(k / dt))
		if fs[i].Offered() < noRate {
			fs[i] = Flow{}
		}
	}
}

// UsageMemory is the time constant, in seconds, over which a key's usage fades.
const UsageMemory = 4

// Usage sums, over the cost offered, the rate at which its key was admitted
// lately. Divided by that cost, it describes the key behind the average request.
type Usage struct {
	Rate  float64 `json:"rate,omitempty"`
	Scale float64 `json:"scale,omitempty"` // that rate over the key's configured one
}

// Times returns the usage of keys that are k times as busy.
func (u Usage) Times(k float64) Usage { return Usage{u.Rate * k, u.Scale * k} }

// A Sample is one interval as one daemon saw it, or as all of them did.
type Sample struct {
	Daemons   int               `json:"daemons"`
	Observers int               `json:"observers,omitempty"` // of those, how many only observe the target
	Counts    Flows             `json:"counts"`
	Usage     [Priorities]Usage `json:"usage"`
	// Need sums, over the cost offered, the least scale at which that cost fits.
	Need     [Priorities]float64 `json:"need"`
	Cost     float64             `json:"cost,omitempty"` // of a typical request
	Readings map[string]Reading  `json:"readings,omitempty"`
	Surge    Surge               `json:"surge,omitzero"` // if one was seen since the last step

	guessed bool // the counts are one daemon's, enlarged to stand for several
}

// Merge adds another daemon's sample.
func (s *Sample) Merge(o Sample) {
	s.Daemons, s.Observers = s.Daemons+o.Daemons, s.Observers+o.Observers
	s.Cost = max(s.Cost, o.Cost)
	for i := range s.Counts {
		s.Counts[i] = s.Counts[i].plus(o.Counts[i])
	}
	for p := range s.Usage {
		s.Usage[p] = Usage{s.Usage[p].Rate + o.Usage[p].Rate, s.Usage[p].Scale + o.Usage[p].Scale}
		s.Need[p] += o.Need[p]
	}
	if s.Readings == nil {
		s.Readings = map[string]Reading{}
	}
	for name, r := range o.Readings {
		s.Readings[name] = s.Readings[name].plus(r)
	}
	if o.Surge.Backlog > s.Surge.Backlog {
		// Each daemon measures the whole fleet's surge, so surges are not added up.
		s.Surge = o.Surge
	}
}

// StandingFor enlarges the sample of a daemon that has this part of the traffic,
// so that it stands for a fleet that cannot be reached.
func (s Sample) StandingFor(daemons int, part float64) Sample {
	s.Daemons, s.guessed = daemons, daemons > 1
	for i := range s.Counts {
		s.Counts[i] = s.Counts[i].times(1 / part)
	}
	for p := range s.Usage {
		s.Usage[p], s.Need[p] = s.Usage[p].Times(1/part), s.Need[p]/part
	}
	return s
}
