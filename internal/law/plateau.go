package law

import "math"

// A plateau is the latest run of windows in which a signal has stayed high and
// has not moved. A queue under a cut rises or falls, so a plateau casts doubt on
// the cut. It proves nothing: only a trial does.
type plateau struct {
	window
	Windows    int     `json:"windows"`
	Overs      int     `json:"overs"`      // how many of the latest windows in a row were over the threshold
	Throughput float64 `json:"throughput"` // the rate that the service kept up with in the first window, or in a far busier one
	Latest     float64 `json:"latest"`     // the throughput in the last window
	Spared     float64 `json:"spared"`     // the seconds of work that the service has been spared by running below Throughput
}

const (
	// plateauTolerance ends a plateau at a small move: a false end only delays a trial.
	plateauTolerance = 0.2
	// maxSlope tightens plateauTolerance for a long latency. It is in seconds per second, and
	// a queue under a cut moves at nearly 1.
	maxSlope = 0.25
	// A plateau starts afresh after maxWindows, so that it stays about the present.
	maxWindows = 12
	// A pause, however often it comes, does not put evidentWindows windows in a row over the
	// threshold.
	evidentWindows = 5
	// A cut is plainly in effect once the throughput is below lostShare of the plateau's.
	lostShare = 0.8
	// Sparing the service sparedThresholds latency thresholds of work would visibly shorten
	// any queue.
	sparedThresholds = 1
)

// extend adds the window w, whose throughput was latest, or starts a new plateau with it.
func (p *plateau) extend(w window, o *observation, rest, latest float64) {
	if p.Windows == 0 || p.Windows >= maxWindows || p.endedBy(w, o) {
		kept := 0.0
		if o.sig.Kind == Latency && p.tailOnly(o) && w.tailOnly(o) {
			// Most requests were fast at the old throughput and still are, so it carries over.
			kept = p.Throughput
		}
		*p = plateau{Throughput: max(latest, kept)}
	}
	if p.Throughput < lostShare*latest {
		// The earlier throughput was too low: when a latency jumps, few requests finish for a
		// while.
		p.Throughput, p.Spared = latest, 0
	}
	p.Overs++
	if w.value(o.sig) <= o.sig.Threshold {
		p.Overs = 0
	}
	p.window, p.Windows, p.Latest = p.join(w), p.Windows+1, latest
	p.Spared += w.Span * (1 - latest/max(p.Throughput, trickle))

	high := Toward(rest, o.sig.Threshold, nearShare)
	if o.sig.Kind == CPU {
		// CPU is held at its setpoint whatever traffic that costs, so the setpoint must count
		// as high.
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

// evident reports whether so many requests have been bad that it cannot be chance. It catches
// a bad share only a little over the allowance, which seldom gives the alarm an unbroken run
// of readings.
func (p *plateau) evident(o *observation) bool {
	c, allowed := p.count(o.sig.Threshold), o.sig.allowance()
	return p.Overs >= evidentWindows && p.tailOnly(o) && c.bad-allowed*c.all >= max(minExcess, confidence*math.Sqrt(allowed*c.all))
}

// suspect reports whether a trial is due after cutFor seconds of cutting. If proven is set, an
// earlier trial has shown that the cuts help.
func (p *plateau) suspect(o *observation, cutFor float64, proven bool) bool {
	over, tailOnly := p.value(o.sig) > o.sig.Threshold, p.tailOnly(o)
	switch {
	case tailOnly && p.Overs >= minOvers && p.Span > cutFor+o.windowLength():
		// The slow or failing minority predates the cut, so it is not a queue that the cut is
		// draining.
		return true
	case p.Windows <= 1 || min(p.Span, cutFor) < p.typical(o.sig)+o.windowLength():
		return false // a queue may take its own latency to show a cut
	case o.sig.Kind == CPU:
		// A neighbour can leave so little CPU that staying under the threshold amounts to an
		// outage.
		return over || !proven && o.budget < slackShare*o.usual
	case !over || p.Overs == 0 || p.Overs < minOvers && (!tailOnly || o.sig.Kind != Latency):
		return false // the top of a peak is flat too
	case o.budget <= floor(o.target, o.usual):
		return true
	}
	return p.Latest < lostShare*p.Throughput && (o.sig.Kind != Latency || p.Spared >= sparedThresholds*o.configured.Threshold)
}
