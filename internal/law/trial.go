package law

// A trial finds out whether cutting helps, with a cut that no queue can outlast.
//
// On a plateau the service keeps up with what it is given, so that is its
// throughput at least. The trial admits much less, waits until any queue that could
// explain the signal must be empty, and only then looks. If the capacity falls
// meanwhile, the signal rises first, and the trial starts again, deeper.
type trial struct {
	Before     window  `json:"before"`
	Throughput float64 `json:"throughput"`           // the throughput to resume from after the trial
	Wait       float64 `json:"wait"`                 // the time left until any queue is empty
	FreshOnly  bool    `json:"fresh_only,omitempty"` // only requests admitted since it began count
	Rounds     int     `json:"rounds"`
	Odds       float64 `json:"odds"` // the log of the odds that the trouble persists
}

const (
	// trialDepth is the share of the throughput that a trial admits. Less would leave
	// too few requests to judge by.
	trialDepth = 0.3
	// errorsDepth replaces trialDepth for errors, which stop as soon as the rate is under the
	// capacity.
	errorsDepth = 0.5
	// minTrialShare of the usual traffic is admitted however often a trial deepens.
	minTrialShare = 0.01
	// A trial is decided, either way, when the log odds reach trialOdds: about fifty to one.
	trialOdds = 4
	// At a low rate, trialOdds take long to reach. So after hastyLooks windows, hastyOdds in
	// the cut's favour are enough to return to Holding. A mistake only leads to another trial.
	hastyLooks, hastyOdds = 5, 1
	// trialTolerance is the share by which a level may move and still count as flat. It is
	// wide because a dependency's latency wanders, whereas a queue would have vanished.
	trialTolerance = 0.4
	// drainLatencies is how long a queue takes to empty at trialDepth, as a multiple of its
	// latency.
	drainLatencies = 1 / (1 - trialDepth)
	// unknownDrain is the wait in seconds where the signal does not tell the queue's length.
	unknownDrain = 1
	// longDrain is the wait where a long backlog may be hidden, and the most that
	// is allowed for one.
	longDrain = 30
	// A trial gives up after more than maxRounds rounds, as the signal will not stay still.
	maxRounds = 4
	// Where only a few requests are slow, the wait is at most this many seconds or
	// thresholds. Cutting all the others for longer would be the greater harm.
	maxTailWait, maxTailThresholds = 3, 12
	// minLook requests are needed to say where the signal rests.
	minLook = 8
	// maxLooks is how many windows' time a trial may look before it gives up.
	maxLooks = 40
	// When the share of requests that fail reaches hopeless, the cut is never undone. The
	// signal may then show only their timeout, and the cut denies nobody a good answer.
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
	if tr.doubts(o) {
		// A full, bounded queue looks flat at any load, so the throughput may be overstated.
		// Base the rate on the usual traffic.
		rate = clamp(trialDepth*undoMargin*o.usual, trialDepth*rate, rate)
	}
	if before.Requests == 0 && tr.Bid > 0 && o.sig.Kind != Latency {
		// This signal's readings do not come from requests, so a deeper cut loses no evidence.
		rate = min(rate, tr.Bid, max(trialDepth*o.usual, trickle))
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

// round begins a round of the trial: it bids rate, and sets the time to wait for any queue to
// empty.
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
	case t.Odds < trialOdds || w.Requests > 0 && w.observed() < minLook: // too few requests to say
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
	if t.FreshOnly {
		// A request admitted during the trial cannot show itself slow until the slow latency
		// has passed.
		slow, _ := t.Before.level(o.configured, bar)
		looked = lasted - slow.value
	}
	if o.reading.seen() && looked > 0 {
		t.Odds += persistence(o, t.Before, bar, o.reading)
	}
	return t.Odds <= -trialOdds || t.Odds <= -hastyOdds && looked > hastyLooks*o.windowLength()
}

// resume returns to Holding at the given throughput, which the model could not measure during
// the trial's cut.
func (tr *track) resume(o *observation, throughput float64) {
	tr.enter(Holding, o.now)
	if o.sig.Kind == CPU {
		return // The CPU model can work out the capacity from any rate.
	}
	tr.Bid = max(throughput, tr.Bid)
	tr.Models.of(o.sig.Kind).resume(tr.Bid)
}

// undo ends a trial that has shown the cuts to be useless.
func (tr *track) undo(o *observation, rested window) {
	known := max(tr.Trial.Throughput, o.usual)
	if o.noPast && !tr.excused() {
		// With no healthy past, take the present demand as usual. If it is an overload, the
		// excused signal will rise.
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
