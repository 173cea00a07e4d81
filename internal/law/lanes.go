package law

// Lanes is the number of lanes among which a budget is split. Each priority has two, and its
// light keys are served before its heavy ones.
const Lanes = 2 * int(Priorities)

// LightLane returns the lane of a priority's light keys.
func LightLane(p Priority) int { return 2 * int(p) }

// HeavyLane returns the lane of a priority's heavy keys.
func HeavyLane(p Priority) int { return 2*int(p) + 1 }

// A Flow is what became of the traffic offered in one lane.
type Flow struct {
	Admitted float64 `json:"admitted,omitempty"`
	Limited  float64 `json:"limited,omitempty"` // denied by its own limits
	Shed     float64 `json:"shed,omitempty"`
}

// Offered is all of the traffic.
func (f Flow) Offered() float64 { return f.Admitted + f.Limited + f.Shed }

// Demand estimates what passes the per-key limits. Shed requests never reach
// them, so they are taken to pass as often as the others.
func (f Flow) Demand() float64 {
	if f.Limited <= 0 {
		return f.Admitted + f.Shed
	}
	return f.Admitted + f.Shed*f.Admitted/(f.Admitted+f.Limited)
}

// chance is the share of denials that bunching causes in a flow with room.
const chance = 0.01

// Sheds reports whether a budget is holding this flow back.
func (f Flow) Sheds() bool { return f.Shed > chance*f.Offered() }

// Add adds k times another flow.
func (f *Flow) Add(o Flow, k float64) {
	f.Admitted, f.Limited, f.Shed = f.Admitted+k*o.Admitted, f.Limited+k*o.Limited, f.Shed+k*o.Shed
}

func (f Flow) times(k float64) Flow { return Flow{f.Admitted * k, f.Limited * k, f.Shed * k} }

// Flows are the flows of all lanes.
type Flows [Lanes]Flow

// Total sums the lanes.
func (fs *Flows) Total() (sum Flow) {
	for _, f := range fs {
		sum.Add(f, 1)
	}
	return sum
}

// Of sums one priority's lanes.
func (fs *Flows) Of(p Priority) Flow {
	sum := fs[LightLane(p)]
	sum.Add(fs[HeavyLane(p)], 1)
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

// rateMemory is two default steps, in seconds, to even out chance and still follow a surge.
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

// laneFloor is the share of a budget that no lane can be denied.
const laneFloor = 0.02

// Split returns each lane's share of a budget, given the lanes' rates. A lane may take all that
// the ones before it left, which keeps its bursts from being shed.
//
// The first lanes share the reserve instead, if that is more and their demand fits in it. So
// they are still served while a backlog that they did not cause drains.
func Split(budget, reserve float64, rates *Flows) (shares [Lanes]float64) {
	floor, left := laneFloor*budget, budget
	for _, f := range rates {
		left -= min(floor, f.Demand())
	}
	rest := rates.Total().Demand()
	for i, f := range rates {
		left += min(floor, f.Demand())
		shares[i], rest = max(left, floor), rest-f.Demand()
		if f.Demand() <= reserve && rest > f.Demand() {
			shares[i] = max(shares[i], reserve)
		}
		left, reserve = left-min(shares[i], f.Demand()), reserve-f.Demand()
	}
	return shares
}
