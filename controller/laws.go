package controller

import "math"

// Each law bids anchor × factor. The anchor is measured throughput, never the
// previous bid, so nothing winds up while limits are not reached.
const (
	// minFactor lets a queue drain at up to nine tenths of capacity.
	minFactor = 0.1
	// maxGrowth is how much a probing bid gains with each reading: twofold in 2.3 s.
	// Faster would find spare capacity sooner, and overshoot it by more.
	maxGrowth = 0.08
)

// An observation is one reading with its surroundings.
type observation struct {
	sig      Signal
	value    float64
	typical  float64 // of a latency: the mean, where value is a percentile
	now      float64
	since    float64 // the time since the signal's previous reading
	interval float64
	ledger   ledger
	usual    float64 // the throughput in healthy times
	guessed  bool    // other daemons are steering the same signal, unseen
}

// delay is how long a change of budget takes to show in a reading.
func (o observation) delay() float64 { return max(o.interval, o.since) + o.sig.Lag.Seconds() }

// admitted is the rate admitted during the time that the reading describes.
func (o observation) admitted() float64 {
	end := o.now - o.sig.Lag.Seconds()
	return (o.ledger.at(end) - o.ledger.at(end-o.since)) / o.since
}

// law updates the track's measurements, and returns its bid.
func (tr *track) law(o observation) float64 {
	if tr.SeenAt == 0 {
		tr.Level, tr.Anchor = o.value, o.admitted()
	}
	switch o.sig.Kind {
	case Latency:
		return tr.queueLaw(o)
	case CPU:
		return tr.cpuLaw(o)
	case Errors:
		return tr.errorLaw(o)
	default:
		return tr.stockLaw(o)
	}
}

// queueLaw treats latency as a queue, which is accumulated excess.
//
// A request that finishes now with latency L was admitted L ago. So the ledger
// says how much the service has finished, whose rate is its throughput, and how
// much is still inside, which gives the latency of a request admitted now.
// Acting on that prediction, the law stops cutting before the queue runs dry. It
// needs no count of completions, so probes, sampled reports and costs work alike.
//
// The gap to the setpoint closes over a horizon of three feedback delays, 0.75 s
// by default, or of one threshold for a slow service. The noise in the
// throughput is that of the latency, so a small threshold needs less smoothing.
func (tr *track) queueLaw(o observation) float64 {
	horizon := max(3*o.delay(), o.sig.Threshold)
	tr.watch(o, horizon)
	age := o.since/2 + o.sig.Lag.Seconds() + o.typical
	done := o.ledger.at(o.now - age)
	k := weight(o.since, clamp(8*o.sig.Threshold, 0.7*o.delay(), 1.5*horizon))
	if tr.clear(o) && tr.Room > 2*horizon {
		k = max(k, 0.5) // without a queue, the throughput has no noise to smooth
	}
	if tr.SeenAt > 0 {
		tr.Anchor = max(0, toward(tr.Anchor, (done-tr.Done)/o.since, k))
	}
	tr.Done = done
	predicted := o.value
	if tr.Anchor > 0 && !tr.clear(o) { // or there is no queue to add to
		tail := min(o.value-o.typical, o.sig.Threshold)
		predicted = max(0, o.typical+tail+(o.ledger.total()-done)/tr.Anchor-age)
	}
	return tr.Anchor * tr.factor((tr.setpoint(o.sig)-predicted)/horizon, horizon, k)
}

// cpuLaw takes CPU as proportional to rate. A saturated CPU hides how far over
// the load is, so there it halves, and waits for each cut to show.
func (tr *track) cpuLaw(o observation) float64 {
	const saturated = 0.98
	horizon := 2 * o.delay()
	tr.watch(o, horizon)
	if o.value < saturated {
		k := weight(o.since, horizon)
		tr.Anchor, tr.Level = toward(tr.Anchor, o.admitted(), k), toward(tr.Level, o.value, k)
		return tr.Anchor * clamp(tr.setpoint(o.sig)/max(tr.Level, 0.01), minFactor, 2)
	}
	tr.Level, tr.Anchor = o.value, o.admitted()
	switch {
	case tr.Bid == 0 || tr.Overs > 2 && o.now-tr.HalvedAt >= 0.9*o.delay():
		tr.HalvedAt = o.now
		return tr.Anchor / 2
	case tr.Overs <= 2: // perhaps a spike
		return min(tr.Bid, tr.Anchor*tr.setpoint(o.sig))
	}
	return tr.Bid
}

// errorLaw is for a service that refuses what it cannot do: its successes are
// its capacity, and the bid is that plus the errors that the setpoint allows.
func (tr *track) errorLaw(o observation) float64 {
	horizon := 2 * o.delay()
	tr.watch(o, horizon)
	k := weight(o.since, horizon)
	tr.Anchor = toward(tr.Anchor, o.admitted()*(1-o.value), k)
	setpoint := tr.setpoint(o.sig)
	return tr.Anchor * tr.factor(setpoint/(1-setpoint), horizon, k)
}

// stockLaw is for what fills up under excess and drains without it, such as
// memory. It is a queue in unknown units, and the fastest that it has moved
// lately stands for one second of work. So a small stock is handled gently, a
// large one firmly, and either is cut hard as it nears exhaustion.
func (tr *track) stockLaw(o observation) float64 {
	horizon := 3 * o.delay()
	tr.watch(o, horizon)
	setpoint := tr.setpoint(o.sig)
	band := 2*o.sig.Threshold - setpoint
	if o.sig.Kind == Memory {
		band = max(1-setpoint, 0.1)
	}
	slope := (o.value - tr.Level) / o.since
	if tr.Level = o.value; tr.Bid == 0 {
		tr.Speed *= 1 - weight(o.since, 40*horizon)
	}
	tr.Speed = clamp(max(tr.Speed, math.Abs(slope)), band/(40*horizon), 4*band/horizon)
	k := weight(o.since, horizon)
	tr.Anchor = toward(tr.Anchor, o.admitted()/clamp(1+slope/tr.Speed, 0.5, 2), k)
	ahead := o.value + slope*o.delay()
	return tr.Anchor * tr.factor((setpoint-ahead)/tr.Speed/horizon, horizon, k)
}

// factor turns a law's correction into a factor, for an anchor that moves by k
// with each reading. Only trying finds capacity that has come back, so once
// there has been room for 1.5 horizons, the correction doubles four times a horizon.
func (tr *track) factor(correction, horizon, k float64) float64 {
	probing := max(0, tr.Room/horizon-1.5)
	if correction > 0 {
		correction *= math.Exp2(min(4*probing, 20))
	}
	growth := maxGrowth * clamp(probing/5, 1, 3) // still room after doubling: far below capacity
	return clamp(1+correction, minFactor, 1+min(growth/k, 1))
}
