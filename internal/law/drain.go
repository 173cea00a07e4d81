package law

// A drain is a surge's backlog, kept by counting requests in and out.
//
// The queue model cannot do this. A surge admits seconds of work within a fraction
// of an interval, so latencies say little about how much of it is done. But counts
// drift, so the queue model takes over again as soon as it can.
type drain struct {
	Backlog  float64 `json:"backlog"`  // the cost inside the service
	Finished float64 `json:"finished"` // the cost that the service has finished during Span
	Span     float64 `json:"span"`     // the seconds over which Finished was counted
	Peak     float64 `json:"peak"`     // the signal's highest value during the drain
}

const (
	// The throughput measured when a surge was detected weighs as much as surgeWeight seconds
	// of the drain's own counts.
	surgeWeight = 0.1
	// drainIntervals is a drain's horizon, in intervals. It is short because counts, unlike
	// latencies, show a cut at once.
	drainIntervals = 2
	// After a false alarm, surges are not looked for during doubtFor seconds. The service may
	// be refusing requests without reporting them, which would raise the alarm again and
	// again.
	doubtFor = 10
)

func (tr *track) beginDrain(sig Signal, s surroundings) {
	tr.enter(Draining, s.now)
	tr.Drain = drain{Backlog: s.surge.Backlog, Finished: surgeWeight * s.surge.Throughput, Span: surgeWeight}
	tr.bidDrain(sig, s)
}

func (tr *track) countDrain(sig Signal, r Reading, s surroundings) {
	d, finished := &tr.Drain, r.Requests*tr.Models.Queue.Tally.costEach()
	d.Backlog = max(0, d.Backlog+s.ledger.rate(s.now-s.dt, s.now)*s.dt-finished)
	d.Finished, d.Span = d.Finished+finished, d.Span+s.dt
	tr.bidDrain(sig, s)
}

func (tr *track) bidDrain(sig Signal, s surroundings) {
	throughput := max(tr.Drain.Finished/tr.Drain.Span, trickle)
	horizon := drainIntervals * s.interval()
	tr.Bid = throughput * clamp(1+(tr.Rest.setpoint(sig)-tr.Drain.Backlog/throughput)/horizon, minFactor, 1)
}

// endDrain leaves the Draining stage once the requests that finish were admitted after the
// surge was stopped, or the latency shows no queue.
func (tr *track) endDrain(o *observation) {
	d := tr.Drain
	tr.Drain.Peak = max(d.Peak, o.value)
	tr.Models.Queue.resume(d.Finished / d.Span)
	switch {
	case o.now-o.since-o.typical < tr.Since && !(tr.Rest.clear(o) && o.now > tr.Since): // the surge is still coming out
	case tr.Drain.Peak < tr.Rest.setpoint(o.sig): // there never was a queue
		tr.Models.Queue.Tally.DoubtUntil = o.now + doubtFor
		tr.enter(Watching, o.now)
	default:
		tr.enter(Holding, o.now)
	}
}
