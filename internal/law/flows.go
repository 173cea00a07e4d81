package law

// Classes is the number of traffic classes, among which a budget is split. Each priority has two classes:
// its light keys, which are served first, and its heavy keys.
const Classes = 2 * int(Priorities)

// LightClass returns the class of a priority's light keys.
func LightClass(p Priority) int { return 2 * int(p) }

// HeavyClass returns the class of a priority's heavy keys.
func HeavyClass(p Priority) int { return 2*int(p) + 1 }

// A Flow counts one class's traffic by outcome.
type Flow struct {
	Admitted float64 `json:"admitted,omitempty"`
	Limited  float64 `json:"limited,omitempty"` // denied by per-key limits
	Shed     float64 `json:"shed,omitempty"`
}

// Offered is all of the traffic.
func (f Flow) Offered() float64 { return f.Admitted + f.Limited + f.Shed }

// Demand estimates the traffic that would pass the per-key limits. Shed requests never reach those limits,
// so they are assumed to pass as often as the other requests.
func (f Flow) Demand() float64 {
	if f.Limited <= 0 {
		return f.Admitted + f.Shed
	}
	return f.Admitted + f.Shed*f.Admitted/(f.Admitted+f.Limited)
}

// tolerance is a share small enough to be noise. For example, random bursts get this share of a flow shed
// even when there is room.
const tolerance = 0.01

// Sheds reports whether a budget is holding this flow back.
func (f Flow) Sheds() bool { return f.Shed > tolerance*f.Offered() }

// Add adds k times another flow.
func (f *Flow) Add(o Flow, k float64) {
	f.Admitted, f.Limited, f.Shed = f.Admitted+k*o.Admitted, f.Limited+k*o.Limited, f.Shed+k*o.Shed
}

func (f Flow) times(k float64) Flow { return Flow{f.Admitted * k, f.Limited * k, f.Shed * k} }

// Flows are the flows of all classes.
type Flows [Classes]Flow

// Total sums the classes.
func (fs *Flows) Total() (sum Flow) {
	for _, f := range fs {
		sum.Add(f, 1)
	}
	return sum
}

// Of sums one priority's classes.
func (fs *Flows) Of(p Priority) Flow {
	sum := fs[LightClass(p)]
	sum.Add(fs[HeavyClass(p)], 1)
	return sum
}

// priority returns the mean Priority of the demand.
func (fs *Flows) priority() float64 {
	var sum mean
	for p := range Priorities {
		sum.add(float64(p)*fs.Of(p).Demand(), fs.Of(p).Demand())
	}
	return sum.value()
}

// Add adds k times the other flows.
func (fs *Flows) Add(o *Flows, k float64) {
	for i := range fs {
		fs[i].Add(o[i], k)
	}
}

// rateMemory is the time constant of the rates, in seconds. Two default steps smooth out noise and still
// follow a surge.
const rateMemory = 0.5

// Follow moves these rates toward the counts seen over dt.
func (fs *Flows) Follow(counts *Flows, dt float64) {
	k := Weight(dt, rateMemory)
	for i := range fs {
		fs[i] = fs[i].times(1 - k)
		fs[i].Add(counts[i], k/dt)
		if fs[i].Offered() < negligible {
			fs[i] = Flow{}
		}
	}
}
