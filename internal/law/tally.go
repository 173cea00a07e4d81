package law

// A tally relates the requests that a service reports to the cost that was
// admitted. Costs, sampling, lost reports and traffic that bypasses the limiter
// all change the ratio, so it is measured, in healthy times.
type tally struct {
	Cost     float64 `json:"cost"`     // the cost admitted, fading over tallyMemory
	Requests float64 `json:"requests"` // the requests reported, fading over tallyMemory
	Rate     float64 `json:"rate"`     // requests reported a second, lately
	// DoubtUntil is when counts may raise an alarm again.
	DoubtUntil float64 `json:"doubt_until,omitempty"`

	// The last reading counts only once the next is healthy too, as it may hold the
	// first moment of a surge.
	LastCost     float64 `json:"last_cost"`
	LastRequests float64 `json:"last_requests"`
}

const (
	tallyMemory = 20 // seconds: long, as few requests give a rough ratio
	shownMemory = 1  // seconds: short, so that a burst served on time soon counts as throughput shown
	// minTally requests give a ratio to within about a tenth.
	minTally = 20
)

func (t *tally) follow(o *observation, healthy bool) {
	if o.first {
		t.Rate = o.reading.Requests / o.since
	}
	t.Rate = Toward(t.Rate, o.reading.Requests/o.since, Weight(o.since, shownMemory))
	if healthy {
		kept := 1 - Weight(o.since, tallyMemory)
		t.Cost, t.Requests = kept*t.Cost+t.LastCost, kept*t.Requests+t.LastRequests
	}
	t.LastCost, t.LastRequests = 0, 0
	if healthy && !o.first {
		end := o.now - o.typical
		t.LastCost, t.LastRequests = o.ledger.rate(end-o.since, end)*o.since, o.reading.Requests
	}
}

func (t *tally) known() bool { return t.Requests >= minTally && t.Cost > 0 }

// costEach returns the admitted cost that one reported request stands for.
func (t *tally) costEach() float64 {
	if !t.known() {
		return 1
	}
	return t.Cost / t.Requests
}
