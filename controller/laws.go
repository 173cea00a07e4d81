package controller

import "math"

// Each law bids anchor × factor. The anchor is measured throughput, never the
// previous bid, so nothing winds up while limits are not reached. The factor is
// bounded: a queue drains at up to nine tenths of capacity.
const (
	minFactor = 0.1
	maxFactor = 1.5
)

// An observation is one reading with its surroundings.
type observation struct {
	sig      Signal
	value    float64
	now      float64
	since    float64 // the time since the signal's previous reading
	interval float64
	ledger   ledger
}

// delay is how long a change of budget takes to show in a reading.
func (o observation) delay() float64 { return max(o.interval, o.since) + o.sig.Lag.Seconds() }

// admitted is the rate admitted during the time that the reading describes.
func (o observation) admitted() float64 {
	end := o.now - o.sig.Lag.Seconds()
	return (o.ledger.at(end) - o.ledger.at(end-o.since)) / o.since
}

// setpoint is where the law steers a signal: under its threshold by a margin
// that suits how much the signal wanders.
func (tr *track) setpoint(sig Signal) float64 {
	base := [...]float64{CPU: 0.95, Memory: 0.95, Latency: 0.65, Errors: 0.5, Custom: 0.6}[sig.Kind]
	return sig.Threshold * toward(base, 1, tr.Raised)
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
// much is still inside, which is the latency of a request admitted now. Acting
// on that prediction, the law stops cutting before the queue runs dry. It needs
// no count of completions, so probes, sampled reports and costs all work alike.
//
// The gap to the setpoint closes over a horizon of three feedback delays: 0.75 s
// by default, and longer for slow services, whose readings are noisier.
func (tr *track) queueLaw(o observation) float64 {
	age := o.since/2 + o.sig.Lag.Seconds()
	done := o.ledger.at(o.now - age - o.value)
	horizon := max(3*o.delay(), o.sig.Threshold)
	if tr.SeenAt > 0 {
		tr.Anchor = max(0, toward(tr.Anchor, (done-tr.Done)/o.since, weight(o.since, horizon)))
	}
	tr.Done = done
	predicted := o.value
	if tr.Anchor > 0 {
		predicted = max(0, (o.ledger.total()-done)/tr.Anchor-age)
	}
	return tr.Anchor * tr.factor(o, (tr.setpoint(o.sig)-predicted)/horizon, horizon)
}

// cpuLaw takes CPU as proportional to rate. A saturated CPU hides how far over
// the load is, so there it halves, and waits for each cut to show.
func (tr *track) cpuLaw(o observation) float64 {
	const saturated = 0.98
	horizon := 2 * o.delay()
	if o.value < saturated {
		tr.smooth(o, horizon)
		return tr.Anchor * clamp(tr.setpoint(o.sig)/max(tr.Level, 0.01), minFactor, 2) * tr.nudge(o, horizon)
	}
	tr.Level, tr.Anchor = o.value, o.admitted()
	switch {
	case tr.Bid == 0 || tr.Overs > 2 && o.now-tr.HalvedAt >= 0.9*o.delay():
		tr.HalvedAt = o.now
		return tr.Anchor / 2
	case tr.Overs <= 2:
		return min(tr.Bid, tr.Anchor*tr.setpoint(o.sig))
	}
	return tr.Bid
}

// errorLaw is for a service that refuses what it cannot do: its successes are
// its capacity, and the bid is that plus the errors that the setpoint allows.
func (tr *track) errorLaw(o observation) float64 {
	horizon := 2 * o.delay()
	k := weight(o.since, horizon)
	tr.Anchor = toward(tr.Anchor, o.admitted()*(1-o.value), k)
	setpoint := tr.setpoint(o.sig)
	return tr.Anchor * tr.factor(o, setpoint/(1-setpoint), horizon)
}

// stockLaw is for what fills up and drains slowly, such as memory. The factor
// ramps from 1 at the setpoint to its least at exhaustion, on the level that
// the trend leads to, while a slow anchor finds the rate that holds it steady.
func (tr *track) stockLaw(o observation) float64 {
	setpoint := tr.setpoint(o.sig)
	band := 2*o.sig.Threshold - setpoint
	if o.sig.Kind == Memory {
		band = max(1-setpoint, 0.1)
	}
	horizon := 4 * o.delay()
	tr.Anchor = toward(tr.Anchor, o.admitted(), weight(o.since, horizon))
	tr.Level = toward(tr.Level, o.value, weight(o.since, o.delay()))
	ahead := o.value + (o.value - tr.Level)
	return tr.Anchor * tr.factor(o, 0.5*(setpoint-ahead)/band, horizon)
}

func (tr *track) smooth(o observation, constant float64) {
	k := weight(o.since, constant)
	tr.Anchor, tr.Level = toward(tr.Anchor, o.admitted(), k), toward(tr.Level, o.value, k)
}

// factor turns a law's correction into a factor. Only trying finds capacity
// that has come back, so while there is room the correction keeps doubling.
func (tr *track) factor(o observation, correction, horizon float64) float64 {
	tr.watch(o, horizon)
	if correction > 0 && tr.Room > horizon {
		correction *= math.Exp2(min(3*(tr.Room-horizon)/horizon, 20))
	}
	return clamp(1+correction, minFactor, maxFactor)
}

// nudge only keeps the setpoint: a proportional law needs no probing.
func (tr *track) nudge(o observation, horizon float64) float64 {
	tr.watch(o, horizon)
	return 1
}

// watch times how long the signal stays under its setpoint, or stuck above it.
// One that stays between setpoint and threshold whatever is cut is simply
// resting there, so the setpoint moves up to meet it, and later drifts back.
func (tr *track) watch(o observation, horizon float64) {
	setpoint := tr.setpoint(o.sig)
	tr.Room, tr.Stuck = tr.Room+o.since, tr.Stuck+o.since
	if o.value >= 0.9*setpoint || tr.Bid == 0 {
		tr.Room = 0
	}
	if o.value < 0.9*setpoint || o.value > o.sig.Threshold || tr.Bid == 0 {
		tr.Stuck = 0
	}
	tr.Raised *= 1 - weight(o.since, 60*horizon)
	if o.value <= setpoint {
		tr.Stuck = 0
	}
	if tr.Stuck > 3*horizon {
		tr.Raised, tr.Stuck = toward(tr.Raised, 1, 0.5), 0
	}
}
