package law

// A drain is a surge's backlog, kept by counting requests in and out.
//
// The queue model cannot do this. A surge admits seconds of work within a fraction
// of an interval, so latencies say little about how much of it is done. But counts
// drift, so the queue model takes over again as soon as it can.
type drain struct {
	Backlog  float64 `json:"backlog"`  // the cost inside the service
	Finished float64 `json:"finished"` // the cost that has come out,
	Span     float64 `json:"span"`     // in this much time
	Peak     float64 `json:"peak"`     // of the signal
}

const (
	// surgeWeight is how many seconds of counting a surge's own throughput is worth.
	surgeWeight = 0.1
	// drainIntervals is the horizon. It is short, as a count has no latency to wait out.
	drainIntervals = 2
	// After a false alarm the counts are doubted for this many seconds. The service may
	// be refusing requests without reporting them, which would raise it again and again.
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

// endDrain hands over once the requests that finish were admitted after the surge was stopped.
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
