package law

// A trial finds out whether cutting helps, with a cut that no queue can outlast.
//
// On a plateau the service keeps up with what it is given, so that is its
// throughput at least. The trial admits much less, waits until any queue that could
// explain the signal must be empty, and only then looks. If the capacity falls
// meanwhile, the signal rises first, and the trial starts again, deeper.
type trial struct {
	Before     window  `json:"before"`
	Throughput float64 `json:"throughput"`           // to go back to
	Wait       float64 `json:"wait"`                 // the time left until any queue is empty
	FreshOnly  bool    `json:"fresh_only,omitempty"` // only requests admitted since it began count
	Rounds     int     `json:"rounds"`
	Odds       float64 `json:"odds"` // the log of the odds that the trouble persists
}

const (
	// trialDepth is the share of the throughput that a trial admits. Less would leave
	// too few requests to judge by.
	trialDepth = 0.3
	// errorsDepth will do for errors, which only need the rate to be under the capacity.
	errorsDepth = 0.5
	// minTrialShare of the usual traffic is admitted however often a trial deepens.
	minTrialShare = 0.01
	// trialOdds decide either way: about fifty to one.
	trialOdds = 4
	// At a low rate those take long. So after hastyLooks windows, hastyOdds will do to
	// go back to holding: if that is wrong, there is another trial.
	hastyLooks, hastyOdds = 5, 1
	// trialTolerance allows for a dependency that wanders. A queue would have vanished.
	trialTolerance = 0.4
	// drainLatencies is how long a queue lasts at that depth, in its own latencies.
	drainLatencies = 1 / (1 - trialDepth)
	// unknownDrain is the wait in seconds where the signal does not tell the queue's length.
	unknownDrain = 1
	// longDrain is the wait where a long backlog may be hidden, and the most that
	// is allowed for one.
	longDrain = 30
	// maxRounds is how often a trial may start before it gives up: the signal keeps moving.
	maxRounds = 4
	// Where only a few requests are slow, the wait is at most this many seconds or
	// thresholds. Cutting all the others for longer would be the greater harm.
	maxTailWait, maxTailThresholds = 3, 12
	// minLook requests are needed to say where the signal rests.
	minLook = 8
	// maxLooks is how many windows' time a trial may look before it gives up.
	maxLooks = 40
	// When hopeless of the requests fail, the signal may show only their timeout, and
	// a cut denies nobody a good answer. So it is never undone.
	hopeless = 0.9
	// undoMargin is how far demand may exceed what the service is known to take, for
	// a cut to be lifted whole.
	undoMargin = 1.5
)

func (tr *track) beginTrial(o *observation, before window, throughput float64) {
	failed := before.failedShare(o.configured)
	if failed >= hopeless || o.queueElsewhere() {
		return
	}
	rate := trialDepth * throughput * (1 - failed)
	if o.sig.Kind == Errors {
		rate *= errorsDepth / trialDepth
	}
	if tr.doubts(o) { // a bounded queue is flat at any load, so go by the usual traffic
		rate = clamp(trialDepth*undoMargin*o.usual, trialDepth*rate, rate)
	}
	if before.Requests == 0 && tr.Bid > 0 && o.sig.Kind != Latency {
		rate = min(rate, tr.Bid, max(trialDepth*o.usual, trickle)) // a deeper cut costs this signal no readings
	}
	tr.enter(Testing, o.now)
	tr.Trial.Throughput, tr.Excuse.Held = throughput, 0
	tr.round(o, before, rate)
	if o.sig.Kind == CPU && before.value(o.sig) >= saturated && !o.latency.known && (o.noPast || tr.Rest.Held) {
		tr.Trial.Wait = longDrain // nothing says how much work is waiting
	}
}

// doubts reports whether only the usual traffic is known to be safe: there was a
// healthy past, and cuts have not brought the signal down since.
func (tr *track) doubts(o *observation) bool { return !o.noPast && !tr.Rest.Held }

// round starts the wait at a rate.
func (tr *track) round(o *observation, before window, rate float64) {
	tr.Bid, tr.Window = max(rate, minTrialShare*o.usual, o.target.MinBudget), window{}
	wait := unknownDrain + o.latency.value
	if o.sig.Kind == Latency {
		slow, _ := before.level(o.configured, before.bar(o.configured))
		wait = drainLatencies * slow.value
		if most := max(maxTailWait, maxTailThresholds*o.configured.Threshold); before.tailOnly(o) {
			// Requests that a server starves are slow long after a cut has cleared its queue.
			tr.Trial.FreshOnly, wait = wait <= most || tr.Trial.FreshOnly, min(wait, most)
		}
	}
	tr.Trial.Rounds++
	tr.Trial.Before, tr.Trial.Wait, tr.Trial.Odds = before, max(wait, tr.surplusDrain(o))+o.delay(), 0
}

// surplusDrain returns how long it takes to work off what was admitted beyond the
// usual traffic as the trouble began. Timeouts and a full CPU hide that backlog.
func (tr *track) surplusDrain(o *observation) float64 {
	if !tr.doubts(o) || o.usual <= tr.Bid {
		return 0
	}
	from := o.now - tr.Plateau.Span - o.windowLength() - o.delay()
	surplus := (o.ledger.rate(from, o.now) - undoMargin*o.usual) * (o.now - from)
	return min(surplus/(o.usual-tr.Bid), longDrain)
}

// test takes in a reading of the trial.
func (tr *track) test(o *observation) {
	t, w, sig := &tr.Trial, tr.Window, o.configured
	if o.queueElsewhere() {
		t.Wait = max(t.Wait, unknownDrain)
	}
	trend := compare(sig, t.Before, w, trialTolerance)
	switch {
	case t.weigh(o, w, o.now-tr.Since):
		if tr.excused() {
			tr.endExcuse(o)
		}
		tr.resume(o, t.Throughput)
		tr.Rest.Proven = true
	case t.Rounds > maxRounds || o.queueElsewhere() && o.now-tr.Since > longDrain:
		tr.resume(o, tr.Bid)
	case trend == rose && w.full(o) && !t.Before.tailOnly(o): // the capacity may be below the trial's rate
		tr.round(o, w, trialDepth*tr.Bid)
	case t.Wait > 0: // what is bad now may be from before the cut
		t.Wait, t.Odds = t.Wait-o.since, min(t.Odds, 0)
		if t.Wait <= 0 || w.full(o) {
			tr.Window = window{}
		}
	case !w.full(o): // too soon to look
	case w.Span > maxLooks*o.windowLength():
		tr.resume(o, tr.Bid)
	case t.Odds < trialOdds || w.Requests > 0 && w.count(0).all < minLook: // too few requests to say
	case w.failedShare(sig) >= hopeless:
		tr.resume(o, tr.Bid)
	case trend != flat: // part of it is a queue, which may not be empty yet
		tr.round(o, w, tr.Bid)
	default:
		tr.undo(o, w)
	}
}

// weigh adds a reading to the odds, and reports whether the cut has helped.
func (t *trial) weigh(o *observation, w window, lasted float64) (helped bool) {
	bar, looked := t.Before.bar(o.configured), w.Span
	if t.FreshOnly { // no fresh request can have shown itself slow any sooner
		slow, _ := t.Before.level(o.configured, bar)
		looked = lasted - slow.value
	}
	if o.reading.seen() && looked > 0 {
		t.Odds += persistence(o, t.Before, bar, o.reading)
	}
	return t.Odds <= -trialOdds || t.Odds <= -hastyOdds && looked > hastyLooks*o.windowLength()
}

// resume goes back to holding the signal, from a throughput that the trial has hidden.
func (tr *track) resume(o *observation, throughput float64) {
	tr.enter(Holding, o.now)
	if o.sig.Kind == CPU {
		return // any rate tells its model the capacity
	}
	tr.Bid = max(throughput, tr.Bid)
	tr.Models.of(o.sig.Kind).resume(tr.Bid)
}

// undo ends a trial that has shown the cuts to be useless.
func (tr *track) undo(o *observation, rested window) {
	known := max(tr.Trial.Throughput, o.usual)
	if o.noPast && !tr.excused() { // the traffic may well be usual; if not, the excused signal will rise
		known = max(known, o.flow.Demand())
	}
	tr.excuse(o, tr.Trial.Before.join(rested), rested)
	tr.Alarm = alarm{}
	tr.resume(o, known)
	if o.flow.Demand() <= undoMargin*known || o.sig.Kind == CPU {
		tr.enter(Watching, o.now)
	}
	if o.sig.Kind == CPU && tr.excused() {
		tr.Excuse.Ceiling = undoMargin * o.usual
		if o.noPast {
			tr.Excuse.Ceiling = undoMargin * known
		}
	}
}
