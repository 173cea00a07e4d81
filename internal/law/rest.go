package law

// A rest is where a signal lies when there is no queue, which cutting cannot
// bring it below, and for how long it has lately been near there.
type rest struct {
	Level   float64 `json:"rest"`
	Mean    float64 `json:"mean"`              // of the recent values under the threshold
	Room    float64 `json:"room"`              // time spent clearly under the setpoint, with a bid
	Excused bool    `json:"excused,omitempty"` // the level is an excuse's

	Stuck     float64 `json:"stuck"`            // time spent between setpoint and threshold, with a bid
	StuckFrom float64 `json:"stuck_from"`       // the throughput when that began
	Starved   float64 `json:"starved"`          // time spent far below the usual throughput, and not over
	Proven    bool    `json:"proven,omitempty"` // a trial has shown that this overload's cuts help
	Held      bool    `json:"held,omitempty"`   // cuts have brought the signal under its threshold before
}

// setpointShare is the share of its threshold at which each kind is held. The
// more a kind wanders from one reading to the next, the wider its margin.
var setpointShare = [...]float64{CPU: 0.95, Memory: 0.95, Latency: 0.55, Errors: 0.5, Custom: 0.6}

const (
	// The setpoint lies at least minHeadroom of the way from the rest to the threshold,
	// because a service stays busy only if it has some queue.
	minHeadroom = 0.35
	// A value less than clearShare of the way from the rest to the setpoint is too low to come
	// from a queue held at the setpoint.
	clearShare = 0.75
	// While the value is under the setpoint but not clear, only dimRoom of the time counts as
	// room.
	dimRoom = 0.25
	// restMemory is how many horizons of healthy readings the level averages.
	restMemory = 3
	// A held signal's rest is raised to its mean after stuckAfter horizons in either of two
	// states. In one, it stays above its setpoint although the throughput has fallen to
	// stuckShare of what it was. In the other, it stays under its threshold on starvedShare of
	// the usual traffic or less, where readings are too noisy to stay above the setpoint.
	stuckAfter, stuckShare, starvedShare = 5, 0.975, 0.5
)

// setpoint is where the signal is steered: under its threshold, and above its rest.
func (r *rest) setpoint(sig Signal) float64 {
	if r.Excused {
		// An excused threshold is counted from the level, so the setpoint is too.
		return Toward(r.Level, sig.Threshold, min(setpointShare[sig.Kind], setpointShare[Latency]))
	}
	return max(setpointShare[sig.Kind]*sig.Threshold, Toward(r.Level, sig.Threshold, minHeadroom))
}

// clear reports whether a value is nearer to rest than a held queue would be.
func (r *rest) clear(o *observation) bool {
	return o.value < Toward(r.Level, r.setpoint(o.sig), clearShare)
}

// follow learns the level from healthy times. Under a bid it falls as soon as
// the signal does, and rises only if the signal is stuck under its threshold:
// a level above the threshold takes a trial.
func (r *rest) follow(o *observation, m model, stage Stage, a *alarm) {
	horizon := m.horizon(o)
	switch {
	case o.value >= r.setpoint(o.sig) || stage != Holding:
		r.Room = 0
	case r.clear(o):
		r.Room += o.since
	default:
		r.Room += dimRoom * o.since
	}
	r.Stuck += o.since
	if o.value < r.setpoint(o.sig) || a.Overs > 0 || stage != Holding {
		r.Stuck, r.StuckFrom = 0, m.throughput()
	}
	expected := clamp(guessedShare*o.flow.Offered(), o.usual, undoMargin*o.usual)
	r.Starved += o.since
	if stage != Holding || a.Confirmed || m.throughput() > starvedShare*expected {
		r.Starved = 0
	}
	if a.Overs > 0 {
		return
	}
	r.Held = stage != Watching
	if r.Level == 0 && o.sig.Kind == Latency && stage == Watching {
		// Start from the first reading, because surge detection needs a level at once.
		r.Level, r.Mean = o.value, o.value
	}
	r.Mean = Toward(r.Mean, o.value, Weight(o.since, horizon))
	switch {
	case stage == Watching:
		r.Level = Toward(r.Level, r.Mean, Weight(o.since, restMemory*horizon))
	case r.Starved > stuckAfter*horizon:
		r.Level, r.Starved = max(r.Level, r.Mean), 0
	case r.Stuck > stuckAfter*horizon && m.throughput() < stuckShare*r.StuckFrom && !o.guessed:
		r.Level, r.Stuck, r.StuckFrom = r.Mean, 0, m.throughput()
	case r.Mean < r.Level:
		r.Level = Toward(r.Level, r.Mean, Weight(o.since, horizon))
	}
}
