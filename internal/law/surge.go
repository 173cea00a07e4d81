package law

import (
	"math"
	"time"
)

// A Surge is an overload that has been seen between two steps.
type Surge struct {
	Throughput float64 `json:"throughput"`
	Backlog    float64 `json:"backlog"` // the cost inside the service
}

// Budget is what to admit until a step takes over.
func (s Surge) Budget() float64 { return minFactor * s.Throughput }

// An Outlook is what a healthy target looks like, for telling a surge from it.
// Ten times the capacity adds a second of backlog in a ninth of one, so a surge
// cannot wait for the next step.
type Outlook struct {
	beat     float64 // seconds
	shown    float64 // the throughput that the service has lately shown
	costEach float64 // of a reported request
	rest     float64 // the latency that few requests exceed without a queue
	limit    float64 // the wait at which a surge is believed
}

const (
	// beatsPerInterval makes a beat 12.5 ms by default, and a pulse 0.8 s.
	beatsPerInterval = 20
	// A surge is arrivals of over surgeRatio times the throughput shown, by minSurge
	// requests or more. Chance does that less than once in a million.
	surgeRatio, minSurge = 2, 12
	// It is believed when its wait is surgeWait of the threshold, and at least
	// minWaitBeats: the counts are too coarse for less.
	surgeWait, minWaitBeats = 0.8, 8
	// rateBeats is the least time over which completions give a throughput.
	rateBeats = 6
	// Requests are queueing when the share lateRequests of them, and at least minLate, are
	// late. At rest about a twentieth are.
	lateRequests, minLate = 0.25, 3
	// In a queue that grows from nothing, the newest wait is newestWait times the mean.
	// That wait must account for the explained share of the overdue work.
	newestWait, explained = 2, 0.5
	// restMargin keeps a service that always takes the same time from being late.
	restMargin = 1.05
	// Reports may be at most maxGapIntervals apart, so that a pulse holds two of them.
	maxGapIntervals = 1.6
)

// BeatLength returns the length of the target's beats.
func BeatLength(t *Target) time.Duration {
	length := t.Interval
	for _, sig := range t.Signals {
		if sig.Kind == Latency {
			length = max(length, time.Duration(sig.Threshold*float64(time.Second)))
		}
	}
	return length / beatsPerInterval
}

// Outlook returns the target's outlook, unless its latency is already being dealt
// with, or its completions cannot be counted.
func (s *State) Outlook(t *Target) (o Outlook, ok bool) {
	for _, sig := range t.Signals {
		tr := s.Tracks[sig.Name]
		tally, beat := tr.Models.Queue.Tally, BeatLength(t).Seconds()
		counted := tally.known() && s.Clock >= tally.DoubtUntil && tr.Gap <= maxGapIntervals*beatsPerInterval*beat
		if counted && tr.Stage == Watching && !tr.excused() && tr.fresh(t, sig, s.Clock) {
			return Outlook{
				beat: beat, shown: max(tally.Rate*tally.costEach(), s.Usual, trickle), costEach: tally.costEach(),
				rest: restMargin * tr.Rest.Level, limit: max(surgeWait*sig.Threshold, minWaitBeats*beat),
			}, true
		}
	}
	return o, false
}

// Report returns the counts of a report: latencies that are a sample of so many requests.
func (o Outlook) Report(seconds []float64, requests float64) Beat {
	b := Beat{Finished: max(requests, float64(len(seconds)))}
	each := b.Finished / float64(len(seconds))
	for _, s := range seconds {
		if o.rest > 0 && s > o.rest { // until the rest is known, nothing is late
			b.Late, b.Waited = b.Late+each, b.Waited+each*(s-o.rest)
		}
	}
	return b
}

// Stirring reports whether a daemon with this part of the traffic has something in
// its pulse that the fleet should look at.
func (o Outlook) Stirring(p *Pulse, now int64, part float64) bool {
	lately := p.sum(now-beatsPerInterval, now)
	hearsForOthers := lately.Finished*o.costEach > surgeRatio*lately.Admitted
	// Half the evidence will do, as a daemon sees only its part of a surge.
	return o.burst(p, now, part) >= minSurge/2*o.costEach || hearsForOthers && o.queueing(lately)
}

// burst returns the largest excess of admitted cost over surgeRatio times this part of the
// throughput shown, in any run of beats that ends now.
func (o Outlook) burst(p *Pulse, now int64, part float64) (most float64) {
	var excess float64
	for n := now; n > now-Beats; n-- {
		excess += p.At(n).Admitted - surgeRatio*part*o.shown*o.beat
		most = max(most, excess)
	}
	return most
}

func (Outlook) queueing(b Beat) bool { return b.Late >= max(minLate, lateRequests*b.Finished) }

// Measure returns the throughput and backlog in the fleet's pulse, and whether
// they amount to a surge. That takes three things, each of which has an innocent
// cause on its own.
func (o Outlook) Measure(p *Pulse, now int64) (s Surge, believed bool) {
	// Completions arrive in batches, so they are counted only from one report to another.
	lag := int64(math.Ceil(o.rest / o.beat))
	oldest := now - Beats + 1 + lag
	last, _ := p.report(now, oldest, -1)
	first, _ := p.report(oldest, now, 1)
	previous, found := p.report(last-rateBeats, oldest, -1)
	if !found {
		return s, false
	}
	latest, finished := p.sum(previous, last), o.costEach*p.sum(first, last).Finished
	s.Throughput = max(o.shown, o.costEach*latest.Finished/(float64(last-previous)*o.beat))
	s.Backlog = max(p.sum(first-lag, now).Admitted-finished-s.Throughput*float64(now-last)*o.beat, o.costEach)
	tooMuch := o.limit * s.Throughput

	// First, arrivals are far above the usual. Alone, this may be a service with capacity to
	// spare.
	surplus := p.sum(now-Beats, now).Admitted - o.shown*Beats*o.beat
	arriving := o.burst(p, now, 1) >= minSurge*o.costEach && surplus >= tooMuch
	// Second, work that should have finished has not. Alone, this may be a lost report.
	due := last - lag
	overdue := p.sum(first-lag, due).Admitted-finished >= tooMuch
	// Third, the requests that did finish had to wait, and much of the overdue work arrived
	// during that wait. Waiting alone may be a pause.
	waited := int64(math.Ceil(newestWait * latest.Waited / max(latest.Late, 1) / o.beat))
	waiting := o.queueing(latest) && p.sum(max(due-waited, now-Beats), due).Admitted >= explained*tooMuch
	return s, arriving && overdue && waiting
}
