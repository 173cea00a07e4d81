package law

import "math"

// A model knows how one kind of signal responds to load.
//
// Each bids its measure of the service's throughput, times a factor. It never
// starts from its previous bid, so nothing winds up while limits are not reached.
type model interface {
	// bid takes in a reading, and returns the budget that would bring the signal to its goal.
	bid(o *observation, g goal) float64
	// horizon is the time over which a gap to the setpoint is closed.
	horizon(o *observation) float64
	throughput() float64
	// resume overrides the measured throughput, for when the track knows it better, as after a
	// drain, a trial or a lull.
	resume(throughput float64)
}

// models holds the model of a signal's kind. The others stay empty.
type models struct {
	Queue    queue    `json:"queue,omitzero"`
	CPU      cpu      `json:"cpu,omitzero"`
	Failures failures `json:"failures,omitzero"`
	Stock    stock    `json:"stock,omitzero"`
}

func (m *models) of(k Kind) model {
	switch k {
	case Latency:
		return &m.Queue
	case CPU:
		return &m.CPU
	case Errors:
		return &m.Failures
	default:
		return &m.Stock
	}
}

// An anchor is the measured throughput that a model's bids start from.
type anchor struct {
	Anchor float64 `json:"anchor"`
}

func (a *anchor) throughput() float64       { return a.Anchor }
func (a *anchor) resume(throughput float64) { a.Anchor = throughput }

// A goal is what a model is to steer for, and how that has been going.
type goal struct {
	setpoint float64
	clear    bool    // the reading shows no queue
	room     float64 // seconds spent with room under the setpoint; see rest.Room
	overs    int     // readings in a row over the threshold
	excused  bool
	bid      float64 // the bid in force, or 0 if there is none
}

func (tr *track) goal(o *observation) goal {
	return goal{tr.Rest.setpoint(o.sig), tr.Rest.clear(o), tr.Rest.Room, tr.Alarm.Overs, tr.excused(), tr.Bid}
}

const (
	// minFactor lets a queue drain at up to nine tenths of capacity.
	minFactor = 0.1
	// maxFactor bounds a bid as a multiple of the throughput, so that no one reading can raise
	// it far.
	maxFactor = 2

	// Capacity that has come back can be found only by admitting more. So after probeAfter
	// horizons with room, an upward correction doubles probeDoublings times per horizon, up to
	// maxDoublings times in all.
	probeAfter, probeDoublings, maxDoublings = 1.5, 4, 20
	// maxGrowth is how much a probing bid gains with each reading: twofold in 2.3 s.
	// Faster would find spare capacity sooner, and overshoot it by more.
	maxGrowth = 0.08
	// After farAfter horizons of probing the bid has doubled, so the capacity is far
	// off, and growth quickens by up to maxHaste times.
	farAfter, maxHaste = 5, 3
)

// factor returns the multiple of the anchor to bid, given a model's correction as a share of
// the anchor. The anchor moves by the weight k with each reading, so the bound on growth is
// divided by k.
func (g goal) factor(correction, horizon, k float64) float64 {
	probing := max(0, g.room/horizon-probeAfter)
	if correction > 0 {
		correction *= math.Exp2(min(probeDoublings*probing, maxDoublings))
	}
	growth := maxGrowth * clamp(probing/farAfter, 1, maxHaste)
	return clamp(1+correction, minFactor, min(1+growth/k, maxFactor))
}
