package law

// A queue is the model of latency, which is accumulated excess.
//
// A request that finishes now with latency L was admitted L ago. So the ledger
// says how much the service has finished, whose rate is its throughput, and how
// much is still inside, which gives the latency of a request admitted now.
// Acting on that prediction, the law stops cutting before the queue runs dry. It
// needs no count of completions, so probes, sampled reports and costs work alike.
type queue struct {
	anchor
	Done  float64 `json:"done"`           // the ledger total that the service has finished
	Tally tally   `json:"tally,omitzero"` // for surges, where completions can be counted
}

const (
	// queueDelays is the horizon in feedback delays: 0.75 s by default. Fewer would oscillate.
	queueDelays = 3

	// The noise in the throughput is that of the latency, so it is smoothed over
	// noiseThresholds thresholds: at least most of a delay, and at most 1.5 horizons.
	noiseThresholds, leastDelays, mostHorizons = 8, 0.7, 1.5
	// After dryAfter horizons without a queue there is no noise to smooth, and each
	// reading has at least dryWeight.
	dryAfter, dryWeight = 2, 0.5
	// maxBlindFactor bounds probing behind a slow dependency, where too much shows
	// only a whole horizon later, and beside daemons that may be probing too, unseen.
	maxBlindFactor = 1.2
)

// horizon is at least one threshold, because a slow service's readings are that old.
func (*queue) horizon(o *observation) float64 { return max(queueDelays*o.delay(), o.sig.Threshold) }

func (q *queue) bid(o *observation, g goal) float64 {
	horizon := q.horizon(o)
	age := o.since/2 + o.sig.Lag.Seconds() + o.typical // of the requests in this reading
	done := o.ledger.at(o.now - age)
	k := Weight(o.since, clamp(noiseThresholds*o.sig.Threshold, leastDelays*o.delay(), mostHorizons*horizon))
	blind := g.excused || o.guessed
	if g.clear && !blind && g.room > dryAfter*horizon {
		k = max(k, dryWeight)
	}
	if o.first {
		q.Anchor = o.admitted()
	} else {
		q.Anchor = max(0, Toward(q.Anchor, (done-q.Done)/o.since, k))
	}
	q.Done = done

	// Without a queue, what was admitted lately is being worked on, not waiting.
	predicted := o.value
	if q.Anchor > 0 && !g.clear {
		tail := min(o.value-o.typical, o.sig.Threshold)
		predicted = max(0, o.typical+tail+(o.ledger.total()-done)/q.Anchor-age)
	}
	factor := g.factor((g.setpoint-predicted)/horizon, horizon, k)
	if blind {
		factor = min(factor, maxBlindFactor)
	}
	return q.Anchor * factor
}

// surgeSpan is the time in seconds over which arrivals are judged at a step. It
// is long enough to hold a pause together with the burst that follows one.
const surgeSpan = 1

// surging reports whether arrivals are far above the throughput lately shown. It is false for
// signals other than latency, which leave the queue model at its zero value.
func (q *queue) surging(o *observation) bool {
	span := max(surgeSpan, o.delay())
	// A pause lowers the anchor, so the rate admitted before the span also counts as shown.
	before := o.now - span - o.sig.Threshold
	shown := max(q.Anchor, o.usual, o.ledger.rate(before-span, before))
	return q.Anchor > 0 && o.ledger.rate(o.now-span, o.now) > surgeRatio*shown+minSurge*q.Tally.costEach()/span
}
