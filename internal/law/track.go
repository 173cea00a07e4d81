package law

import "math"

// A Stage is what is being done about one signal.
//
//	           a surge                   its backlog is out
//	   ┌─────────────────────▶ Draining ─────────────────┐
//	   │   ┌── a false alarm ────┘                       ▼
//	Watching ───────── confirmed over ──────────────▶ Holding
//	   ▲   ▲────────── nothing is held back ──────────┘ │  ▲
//	   │                                   it stays put ▼  │ it fell, or the
//	   └────────────── it stayed: excused ─────────── Testing  load is too great
//
// An excused signal goes through the same stages, against a higher threshold, and
// returns to Testing now and then for as long as it causes shedding.
type Stage string

// The stages.
const (
	Watching Stage = ""         // it bids nothing
	Draining Stage = "draining" // it bids by a count of a surge's backlog
	Holding  Stage = "holding"  // it bids what its model says
	Testing  Stage = "testing"  // it bids a deep cut, to learn whether cuts help
)

// A track is what the law remembers of one signal.
type track struct {
	Value  float64 `json:"value"`
	SeenAt float64 `json:"seen_at"` // 0 until the first reading
	Gap    float64 `json:"gap"`     // the longest recent time between two readings

	Stage Stage   `json:"stage,omitempty"`
	Since float64 `json:"since,omitempty"` // when the stage began
	Bid   float64 `json:"bid,omitempty"`   // above 0 in every stage but Watching

	Alarm   alarm   `json:"alarm,omitzero"`
	Rest    rest    `json:"rest,omitzero"`
	Models  models  `json:"model"`
	Drain   drain   `json:"drain,omitzero"`
	Window  window  `json:"window,omitzero"` // the latest readings, until there are enough to compare
	Plateau plateau `json:"plateau,omitzero"`
	Trial   trial   `json:"trial,omitzero"`
	Excuse  excuse  `json:"excuse,omitzero"`
	Norm    norm    `json:"norm,omitzero"`
}

// enter changes the stage, and forgets what belonged to the old one.
func (tr *track) enter(stage Stage, now float64) {
	if stage == tr.Stage {
		return
	}
	if tr.Stage == Testing || tr.Stage == Draining {
		tr.Window, tr.Plateau = window{}, plateau{}
	}
	tr.Stage, tr.Since, tr.Drain, tr.Trial = stage, now, drain{}, trial{}
	if stage == Watching {
		tr.Bid, tr.Rest.Proven, tr.Rest.Held = 0, false, false
	}
}

// blindGrowth loosens a stale signal's bid each second: it doubles about every 4 s.
const blindGrowth = 1.2

// step takes in one interval's reading. A signal without one is unknown: it
// keeps its bid for a while, and then lets it grow.
func (tr *track) step(sig Signal, r Reading, s surroundings) {
	tr.reconcile(sig, s)
	if s.surge.Backlog > 0 && sig.Kind == Latency && tr.Stage == Watching {
		tr.beginDrain(sig, s)
	} else if tr.Stage == Draining {
		tr.countDrain(sig, r, s)
	}

	w := r.window(0)
	ok := w.seen()
	if ok && tr.SeenAt > 0 {
		tr.Gap = max(min(s.now-tr.SeenAt, maxGap), gapMemory*tr.Gap)
	}
	stale := tr.stale(s.target, sig, s.now)
	if stale && tr.Stage != Watching {
		tr.enter(Holding, s.now)
	}
	switch {
	case ok:
		tr.read(tr.observation(sig, w, s, stale))
		tr.Value, tr.SeenAt = w.value(sig), s.now
	case stale:
		tr.Bid = min(tr.Bid*math.Pow(blindGrowth, s.dt), math.MaxFloat32) // JSON has no infinity
	}
}

// reconcile drops what a reload or a long silence has outdated.
func (tr *track) reconcile(sig Signal, s surroundings) {
	mayTest := !sig.KeepCuts && !s.target.Observe
	if tr.excused() && (!mayTest || !tr.Excuse.holds(sig, s.now-tr.SeenAt)) {
		tr.Excuse, tr.Rest = excuse{}, rest{}
	}
	if tr.Stage == Testing && !mayTest {
		tr.enter(Holding, s.now)
	}
	if tr.Rest.Level > tr.judged(sig).Threshold {
		tr.Rest = rest{}
	}
}

func (tr *track) observation(sig Signal, r window, s surroundings, first bool) *observation {
	o := &observation{surroundings: s, reading: r, configured: sig, sig: tr.judged(sig), rest: tr.Rest.Level, since: s.now - tr.SeenAt, first: first}
	o.value = r.value(o.sig)
	o.typical = r.meanUpTo(o.value)
	if first {
		o.since = s.dt
	}
	o.reading.Span = o.since
	return o
}

// read moves the track on by one reading.
func (tr *track) read(o *observation) {
	if o.first {
		tr.Alarm, tr.Window, tr.Plateau = alarm{}, window{}, plateau{}
	}
	tr.Alarm.hear(o, tr.Excuse.scatter(o.sig), tr.Models.Queue.surging(o))
	m := tr.Models.of(o.sig.Kind)
	tr.Rest.follow(o, m, tr.Stage, &tr.Alarm)
	if tr.excused() {
		// The excuse's level serves as the rest, as it is less noisy than single readings.
		tr.Rest.Level, tr.Rest.Excused = tr.Excuse.Level, true
	}
	throughput := m.throughput()
	bid := max(m.bid(o, tr.goal(o)), math.SmallestNonzeroFloat32)
	if o.sig.Kind == Latency {
		tr.Models.Queue.Tally.follow(o, tr.Stage == Watching && tr.Alarm.Overs == 0)
	}
	if tr.Stage == Watching || o.target.Observe {
		tr.Norm.follow(o)
	}
	if tr.Trial.FreshOnly {
		o.reading = o.reading.upTo(o.now - tr.Since)
	}
	tr.Window = tr.Window.join(o.reading)

	switch tr.Stage {
	case Watching:
		// Without traffic, CPU and memory only shrink the limits. Other signals bid even
		// then, as only a bid leads to the trial that would give the limits back.
		over := tr.Alarm.Confirmed || !tr.excused() && tr.Plateau.evident(o)
		if over && (o.flow.Offered() >= trickle || !o.sig.Kind.isResource()) {
			tr.enter(Holding, o.now)
			tr.Bid = bid
		}
	case Draining:
		tr.endDrain(o)
	case Holding:
		tr.hold(o, bid, throughput)
	case Testing:
		tr.test(o)
		return
	}
	tr.review(o)
}

// When less than slackShare of a bid is in use, something else is holding the traffic down. A
// single interval is noisier, so it counts as a lull only below lullShare.
const slackShare, lullShare = 0.9, 0.7

// hold adopts the model's bid. While the signal is under its setpoint, a lull or another
// signal's cut may not lower the bid, as neither says anything about capacity.
func (tr *track) hold(o *observation, bid, throughput float64) {
	lull := o.latest.Demand() < lullShare*tr.Bid
	if o.value < tr.Rest.setpoint(o.sig) && (lull || min(o.flow.Demand(), o.budget) < slackShare*tr.Bid) {
		bid = max(bid, tr.Bid)
		if lull && o.sig.Kind == Latency {
			// Keep the throughput from falling, so that the next wave is met at full capacity.
			tr.Models.Queue.resume(max(throughput, tr.Models.Queue.Anchor))
		}
	}
	tr.Bid = bid
}

// review asks the slower questions: whether an excuse still holds, and whether a trial is due.
func (tr *track) review(o *observation) {
	if o.configured.KeepCuts || o.target.Observe || tr.Stage == Draining {
		tr.Window = window{}
		return
	}
	if tr.excused() && tr.Excuse.belied(o) {
		tr.endExcuse(o)
	}
	if tr.excused() {
		tr.Excuse.guard(o, tr.Models.Queue.Anchor, tr.Models.Queue.Tally.costEach())
		tr.Excuse.age(o, tr.Stage)
	}
	if w := tr.Window; w.full(o) {
		tr.Window = window{}
		tr.Plateau.extend(w, o, tr.Rest.Level, tr.throughput(w, o))
		if tr.excused() {
			tr.reviewExcuse(w, o)
		}
	}
	switch {
	case tr.Stage == Holding && o.now > tr.Since && tr.Plateau.suspect(o, o.now-tr.Since, tr.Rest.Proven):
		tr.beginTrial(o, tr.Plateau.window, tr.Plateau.Throughput)
	case tr.Excuse.due():
		tr.beginTrial(o, tr.Excuse.Seen, o.flow.Admitted)
	}
}

// throughput returns the throughput behind a window that has just ended. The queue
// model knows it best, but a latency that jumps for another reason misleads it.
func (tr *track) throughput(w window, o *observation) float64 {
	switch tally := &tr.Models.Queue.Tally; {
	case o.sig.Kind != Latency || w.Requests == 0:
		return w.admitted(o)
	case tr.excused() || tr.Rest.Held && !w.tailOnly(o):
		return tr.Models.Queue.Anchor
	case tally.known():
		return min(w.admitted(o), countSlack*tally.costEach()*w.Requests/w.Span)
	}
	return min(w.admitted(o), countSlack*o.cost*w.Requests/w.Span)
}

// countSlack is the factor by which admissions may exceed counted completions and still be
// taken as throughput. Any more are taken to be stuck in the service, because a server that
// starves some requests still answers the others in a steady time.
const countSlack = 1.5

const (
	// maxGap is the longest that a signal is expected to stay silent, in seconds.
	maxGap = 30
	// gapMemory is how much of a long gap is remembered at each later reading.
	gapMemory = 0.8
	// A signal may be silent for this many seconds and intervals, which covers
	// reports once a second, or else for lateShare of its longest gap.
	patienceSeconds, patienceIntervals, lateShare = 1.5, 2, 1.5
	// A silent signal's bid is held for staleAfter times its patience.
	staleAfter = 3
)

// patience is how long a signal may stay silent and still be acted on.
func (tr *track) patience(t *Target, sig Signal) float64 {
	wait := patienceSeconds + patienceIntervals*t.Interval.Seconds() + sig.Lag.Seconds()
	if sig.Kind == Latency {
		wait += tr.judged(sig).Threshold
	}
	return max(wait, lateShare*tr.Gap)
}

func (tr *track) fresh(t *Target, sig Signal, now float64) bool {
	return tr.SeenAt > 0 && now-tr.SeenAt <= tr.patience(t, sig)
}

// stale reports whether the signal is now unknown, and its bid no longer held.
func (tr *track) stale(t *Target, sig Signal, now float64) bool {
	return tr.SeenAt == 0 || now-tr.SeenAt > staleAfter*tr.patience(t, sig)
}
