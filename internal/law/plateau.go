package law

import "math"

// A plateau is the latest run of windows in which a signal has stayed high and
// has not moved. A queue under a cut rises or falls, so a plateau casts doubt on
// the cut. It proves nothing: only a trial does.
type plateau struct {
	window
	Windows    int     `json:"windows"`
	Overs      int     `json:"overs"`      // of the last ones, in a row
	Throughput float64 `json:"throughput"` // behind the first window, or a far busier one: the service kept up with this
	Latest     float64 `json:"latest"`     // behind the last
	Spared     float64 `json:"spared"`     // the work that the service was spared since, in seconds
}

const (
	// plateauTolerance ends a plateau at a small move: a false end only delays a trial.
	plateauTolerance = 0.2
	// maxSlope bounds that for a long latency, in seconds a second: a queue under a
	// cut moves at nearly 1.
	maxSlope = 0.25
	// A plateau starts afresh after maxWindows, so that it stays about the present.
	maxWindows = 12
	// evidentWindows in a row are more than a pause spoils, however often it comes.
	evidentWindows = 5
	// At lostShare of the throughput, a cut is plainly in effect.
	lostShare = 0.8
	// sparedThresholds of work would have made a visible dent in any queue.
	sparedThresholds = 1
)

// extend takes in a window, behind which was the throughput latest.
func (p *plateau) extend(w window, o *observation, rest, latest float64) {
	if p.Windows == 0 || p.Windows >= maxWindows || p.endedBy(w, o) {
		kept := 0.0
		if o.sig.Kind == Latency && p.tailOnly(o) && w.tailOnly(o) { // most requests were fast at that rate, and still are
			kept = p.Throughput
		}
		*p = plateau{Throughput: max(latest, kept)}
	}
	if p.Throughput < lostShare*latest { // as a latency jumps, few requests finish for a while
		p.Throughput, p.Spared = latest, 0
	}
	p.Overs++
	if w.value(o.sig) <= o.sig.Threshold {
		p.Overs = 0
	}
	p.window, p.Windows, p.Latest = p.join(w), p.Windows+1, latest
	p.Spared += w.Span * (1 - latest/max(p.Throughput, trickle))

	high := Toward(rest, o.sig.Threshold, nearShare)
	if o.sig.Kind == CPU { // it is held at its setpoint at whatever cost
		high = nearShare * o.sig.Threshold
	}
	if p.value(o.sig) < high {
		*p = plateau{}
	}
}

func (p *plateau) endedBy(w window, o *observation) bool {
	sig, tolerance := o.configured, plateauTolerance
	if typical := p.typical(sig); typical > 0 {
		tolerance = min(tolerance, maxSlope*w.Span/typical)
	}
	return persistence(o, p.window, p.bar(sig), w) < -trialOdds || compare(sig, p.window, w, tolerance) != flat
}

// evident reports whether so many requests have been bad that it cannot be chance.
// A share of them a little over what is allowed seldom makes a run of readings.
func (p *plateau) evident(o *observation) bool {
	c, allowed := p.count(o.sig.Threshold), o.sig.allowance()
	return p.Overs >= evidentWindows && p.tailOnly(o) && c.bad-allowed*c.all >= max(minExcess, confidence*math.Sqrt(allowed*c.all))
}

// suspect reports whether a trial is due, once a cut has lasted so long. Proven
// says that cutting has already passed one.
func (p *plateau) suspect(o *observation, cutFor float64, proven bool) bool {
	over, tailOnly := p.value(o.sig) > o.sig.Threshold, p.tailOnly(o)
	switch {
	case tailOnly && p.Overs >= minOvers && p.Span > cutFor+o.windowLength():
		return true // it was there before the cut, and is no queue that the cut is draining
	case p.Windows <= 1 || min(p.Span, cutFor) < p.typical(o.sig)+o.windowLength():
		return false // a queue may take its own latency to show a cut
	case o.sig.Kind == CPU: // a neighbour can leave so little that holding the threshold is an outage
		return over || !proven && o.budget < slackShare*o.usual
	case !over || p.Overs == 0 || p.Overs < minOvers && (!tailOnly || o.sig.Kind != Latency):
		return false // the top of a peak is flat too
	case o.budget <= floor(o.target, o.usual):
		return true
	}
	return p.Latest < lostShare*p.Throughput && (o.sig.Kind != Latency || p.Spared >= sparedThresholds*o.configured.Threshold)
}
