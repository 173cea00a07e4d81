package law

import "math"

// An excuse is what a trial found a signal to be with no queue behind it. While
// it holds, the signal is judged by how far it rises above that, so that an
// overload on top of the trouble is still cut.
type excuse struct {
	Seen  window  `json:"seen"`  // the signal as it was excused
	Level float64 `json:"level"` // its resting value, which only another trial can raise
	// Percentile is the one watched in place of the configured one, which a share of
	// slow requests would make jump about.
	Percentile float64 `json:"percentile,omitempty"`
	Threshold  float64 `json:"threshold"` // as configured at the time; 0 without an excuse

	Lately  window  `json:"lately,omitzero"`   // readings that are still too few to lower the level
	Under   window  `json:"under,omitzero"`    // readings toward a long look at whether the signal is still over
	Odds    float64 `json:"odds,omitempty"`    // the log of the odds that the cause persists, at most 0
	Held    float64 `json:"held,omitempty"`    // time spent shedding since the last trial, in trials' lengths
	Ceiling float64 `json:"ceiling,omitempty"` // a budget for as long as the cause would hide an overload
}

const (
	// A signal that rests at nearShare of its threshold or more is too near to be held under
	// it.
	nearShare = 0.85
	// An excuse ends when the log odds against its cause reach excuseOdds. They are higher
	// than a trial's, because the test runs all day and a false end costs a new trial.
	excuseOdds = 10
	// A signal is believed to be just under its threshold only after underWindows windows,
	// with so many requests that the threshold allows underBad bad ones.
	underWindows, underBad = 40, 50
	// runaway is how far slow requests may rise, as a share of their level, before
	// they are taken to have a queue of their own.
	runaway = 1
	// confidence is how many standard errors a level, or a count, is allowed to stray.
	confidence = 3
	// A level falls only fallWeight of the way toward a lower window, because one window in a
	// thousand is that low by chance. A latency's level falls only while the traffic's
	// steadiness is at least steadyShare.
	fallWeight, steadyShare = 0.5, 0.7
	// A dependency has recovered when beliedShare of a reading takes less than
	// beliedLevel of the excused latency. Traffic that is less than beliedSteady steady says nothing.
	beliedShare, beliedLevel, beliedSteady = 0.25, 0.5, 0.5
	// A level is lowered only on levelRequests requests or more, which place a median to
	// within a fifth of them.
	levelRequests = 60
	// memoryHeadroom is the part of the free memory that an overload may take.
	memoryHeadroom = 0.5
	// excuseLife is for how many seconds an excuse outlasts its signal's readings.
	excuseLife = 300
	// Under an overload, a queue could take the place of a cause that fades. So the
	// trial is repeated after this many times its own length, which costs under 2%.
	retrialAfter = 40
	// slowStart is how many times the throughput shown is admitted before its latency is known.
	slowStart = 4
	// ceilingMemory lets a ceiling follow traffic that grows: it doubles in 7 minutes.
	ceilingMemory = 300
)

func (tr *track) excused() bool { return tr.Excuse.Threshold > 0 }

// excuse sets the signal's rest to where a trial left it, and excuses the signal if it is CPU
// or is near or over its threshold. The window rested is the trial's last. The window seen
// also includes the plateau, which may hold a queue.
func (tr *track) excuse(o *observation, seen, rested window) {
	sig := o.configured
	tr.Excuse = excuse{}
	level := rested.value(sig)
	if seen.value(sig) >= nearShare*sig.Threshold || sig.Kind == CPU {
		e := excuse{Seen: seen, Threshold: sig.Threshold}
		if len(seen.Latencies) > 0 {
			// Watch the median of the fast requests or of the slow ones, whichever are more
			// numerous.
			slow := seen.count(sig.Threshold).share()
			e.Percentile = 50 * (1 - slow)
			if slow > majority {
				e.Percentile = 100 - 50*slow
			}
		}
		e.Level = e.atMost(sig, rested)
		switch {
		case sig.Kind == Errors:
			e.Level = max(e.Level, min(seen.value(sig), hopeless))
		case sig.Kind == Latency && seen.tailOnly(o):
			// Most requests are fast, so cap the level even if the trial saw too few to show
			// that.
			e.Level = min(e.Level, o.quick())
		}
		tr.Excuse = e
		level = rested.value(tr.judged(sig))
	}
	level = min(level, tr.judged(sig).Threshold)
	tr.Rest = rest{Level: level, Mean: level, Excused: tr.excused()}
}

// atMost returns the highest that the watched value can be, given a window of it.
func (e *excuse) atMost(sig Signal, w window) float64 {
	margin := func(share float64) float64 {
		return confidence * math.Sqrt(max(0, share*(1-share))/w.observed())
	}
	switch {
	case len(w.Latencies) > 0:
		if p := e.Percentile + 100*margin(e.Percentile/100); p < 100 {
			return w.percentile(p)
		}
		return max(w.percentile(100), e.Seen.percentile(e.Percentile), e.Level) // There are too few requests to bound the percentile.
	case w.Requests > 0:
		return min(w.value(sig)+margin(max(w.value(sig), e.Seen.value(sig))), hopeless)
	case sig.Kind == Latency || sig.Kind == Errors: // a few probes, or a query's own percentile
		return max(w.Max, w.value(sig))
	}
	return w.value(sig)
}

// judged returns the signal that the track steers by: the configured one, with
// its threshold counted from the excused level.
func (tr *track) judged(sig Signal) Signal {
	e := &tr.Excuse
	if !tr.excused() {
		return sig
	}
	switch sig.Kind {
	case Latency, Custom:
		sig.Threshold, sig.Percentile = e.Level+sig.Threshold, e.Percentile
	case Errors:
		sig.Threshold = Toward(e.Level, 1, sig.Threshold)
	case Memory:
		sig.Threshold = e.Level + memoryHeadroom*max(1-e.Level, minMemoryBand/2)
	case CPU:
		sig.Threshold = math.MaxFloat32 // the neighbour takes whatever is left, so no level means anything
	}
	return sig
}

// scatter returns how far chance may move the count of bad requests, per square root of the
// number of requests. It matters only for excused errors, where a large share is bad to begin
// with.
func (e *excuse) scatter(judged Signal) float64 {
	if e.Threshold == 0 || judged.Kind != Errors {
		return 0
	}
	return confidence * math.Sqrt(max(0, e.Level*(1-e.Level)))
}

// holds reports whether the excuse still applies, after a silence of so many seconds.
func (e *excuse) holds(sig Signal, silence float64) bool {
	return e.Threshold == sig.Threshold && silence <= excuseLife
}

// guard sets the ceiling, which stands in for a signal that cannot show an overload in time. A
// full CPU shows none at all, and a slow dependency shows one only after its own latency.
func (e *excuse) guard(o *observation, throughput, costEach float64) {
	switch {
	case o.sig.Kind == CPU:
		e.Ceiling = max(e.Ceiling, Toward(e.Ceiling, undoMargin*o.flow.Admitted, Weight(o.since, ceilingMemory)))
	case o.sig.Kind == Latency && e.Level > e.Threshold:
		ceiling, demand := slowStart*max(throughput, o.usual), max(o.flow.Demand(), o.latest.Demand())
		chance := minSurge * costEach / o.dt // At a low rate, this much can arrive together by chance.
		switch {
		case demand < ceiling:
			e.Ceiling = 0
		case e.Ceiling > 0 || demand > ceiling+chance:
			e.Ceiling = ceiling
		}
	default:
		e.Ceiling = 0
	}
}

// age counts the time toward the next trial.
func (e *excuse) age(o *observation, stage Stage) {
	// A latency that rests under the threshold hides no queue that matters.
	masks := o.sig.Kind != Latency || e.Level > nearShare*e.Threshold
	if o.flow.Sheds() && masks && (stage == Holding || o.sig.Kind == CPU) {
		length := unknownDrain + o.delay() + o.windowLength()
		if o.sig.Kind == Latency {
			length += drainLatencies*e.Level - unknownDrain
		}
		e.Held += o.since / length
	}
}

func (e *excuse) due() bool { return e.Held >= retrialAfter }

// belied reports whether one reading has so many fast requests that the excuse's cause must
// have gone. Waiting for more readings would let a queue grow unseen under the raised
// threshold.
func (e *excuse) belied(o *observation) bool {
	steady := o.steadiness(e.Level)
	if len(o.reading.Latencies) == 0 || e.Level < e.Threshold || steady < beliedSteady {
		return false
	}
	was, is := e.Seen.count(beliedLevel*e.Level).share(), o.reading.count(beliedLevel*e.Level)
	was = was * steady / (1 - was + was*steady) // the slow ones were admitted when there was less traffic
	missing := was*is.all - is.bad
	return missing >= max(minExcess, beliedShare*is.all+confidence*math.Sqrt(was*(1-was)*is.all))
}

// lower lets the level fall to where the signal has lately been.
func (e *excuse) lower(w window, o *observation) {
	sig := o.configured
	if sig.Kind == Latency && o.steadiness(e.Level) < steadyShare {
		return
	}
	e.Lately = e.Lately.join(w)
	if w.Requests > 0 && e.Lately.observed() < levelRequests {
		return
	}
	e.Level, e.Lately = min(e.Level, Toward(e.Level, e.atMost(sig, e.Lately), fallWeight)), window{}
}

// stayedUnder takes in a window, and reports whether the signal has long been under
// its threshold, however narrowly.
func (e *excuse) stayedUnder(w window, o *observation) bool {
	sig := o.configured
	e.Under = e.Under.join(w)
	if sig.Kind.isResource() && w.value(sig) > sig.Threshold {
		// Start again, as shrunken limits may be all that keeps the signal down between such
		// windows.
		e.Under = window{}
	}
	if e.Under.Span < underWindows*o.windowLength() || w.Requests > 0 && e.Under.observed()*sig.allowance() < underBad {
		return false
	}
	under := e.Under.value(sig) <= sig.Threshold
	e.Under = window{}
	return under
}

// reviewExcuse ends or narrows an excuse as its cause goes.
func (tr *track) reviewExcuse(w window, o *observation) {
	e, sig := &tr.Excuse, o.configured
	e.lower(w, o)
	bar := nearShare * sig.Threshold
	if sig.Kind.isResource() {
		bar = setpointShare[sig.Kind] * sig.Threshold
	}
	// A queue that only the slow requests wait in does not show in the watched ones.
	ownQueue := sig.Kind == Latency && tr.Stage == Watching && tr.Rest.clear(o) && e.Level < sig.Threshold &&
		compare(sig, e.Seen, w, runaway) == rose && w.count(sig.Threshold).bad >= minExcess
	e.Odds = min(0, e.Odds+persistence(o, e.Seen, bar, w))
	if e.Odds <= -excuseOdds || ownQueue || e.stayedUnder(w, o) {
		tr.endExcuse(o)
	}
}

func (tr *track) endExcuse(o *observation) {
	if tr.Stage == Watching && tr.Excuse.Ceiling > 0 && o.flow.Sheds() {
		// Keep the ceiling as a bid, so that the traffic it held back does not flood in.
		tr.enter(Holding, o.now)
		tr.Bid = tr.Excuse.Ceiling
	}
	tr.Excuse, tr.Rest = excuse{}, rest{}
}
