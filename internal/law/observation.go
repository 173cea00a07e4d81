package law

// surroundings are what a signal is told of the rest of a step.
type surroundings struct {
	target  *Target
	now, dt float64
	ledger  ledger
	flow    Flow    // the rates of all lanes
	latest  Flow    // the rates of all lanes in the last interval alone
	cost    float64 // of a typical request
	budget  float64 // in force until now
	usual   float64
	noPast  bool
	guessed bool // other daemons are steering the same signal, unseen
	surge   Surge
	latency latencyState
}

type latencyState struct {
	known, over bool
	value       float64
	threshold   float64 // as raised by any excuse
}

func (s surroundings) interval() float64 { return s.target.Interval.Seconds() }

// An observation is one reading in its surroundings.
type observation struct {
	surroundings
	reading    window
	configured Signal
	sig        Signal  // the configured signal, as changed by any excuse
	value      float64 // of sig
	typical    float64 // the mean latency if value is a percentile, and otherwise value
	rest       float64 // where value lies without a queue
	since      float64 // the time since the signal's previous reading
	first      bool    // there is no previous reading recent enough to build on
}

// delay is how long a change of budget takes to show in a reading.
func (o *observation) delay() float64 { return max(o.interval(), o.since) + o.sig.Lag.Seconds() }

// admitted is the rate admitted during the time that the reading describes.
func (o *observation) admitted() float64 {
	end := o.now - o.sig.Lag.Seconds()
	return o.ledger.rate(end-o.since, end)
}

// steadiness returns the lowest admitted rate over about the last two latencies, as a share of
// the present rate. While traffic grows, slow requests are under-counted, because those that
// finish now were admitted when there was less of it.
func (o *observation) steadiness(latency float64) float64 {
	span := max(o.windowLength(), latency/2)
	now := max(o.ledger.rate(o.now-span, o.now), noRate)
	least := now
	for _, ago := range [...]float64{latency / 2, latency, 3 * latency / 2} {
		least = min(least, o.ledger.rate(o.now-ago-span, o.now-ago))
	}
	return least / now
}

// queueElsewhere reports whether the observed signal is not a latency, and the target's
// latency is over its threshold. No trial of the observed signal can be trusted while that
// queue lasts.
func (o *observation) queueElsewhere() bool { return o.sig.Kind != Latency && o.latency.over }
