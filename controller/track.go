package controller

// A track is what the law remembers of one signal.
type track struct {
	Value  float64 `json:"value"`
	SeenAt float64 `json:"seen_at"` // 0 until the first reading

	// The unbroken run of readings over the threshold, if any.
	Overs     int     `json:"overs"`
	OverSince float64 `json:"over_since"`
	Peak      float64 `json:"peak"`
	Excess    float64 `json:"excess"` // bad requests beyond what the threshold allows
	Confirmed bool    `json:"confirmed"`

	Anchor    float64 `json:"anchor"`     // the measured throughput that bids start from
	Level     float64 `json:"level"`      // CPU: Value, smoothed as Anchor is; a stock: the last Value
	Speed     float64 `json:"speed"`      // the fastest that a stock has moved lately
	Done      float64 `json:"done"`       // the ledger total that the service has finished
	Bid       float64 `json:"bid"`        // the budget that this signal asks for; 0 is none
	Mean      float64 `json:"mean"`       // of the recent values under the threshold
	Rest      float64 `json:"rest"`       // the value below which cutting will not bring it
	Stuck     float64 `json:"stuck"`      // time spent between setpoint and threshold
	StuckFrom float64 `json:"stuck_from"` // the anchor when that began
	Starved   float64 `json:"starved"`    // time spent far below the usual throughput, and not over
	Room      float64 `json:"room"`       // time spent clearly under the setpoint
	Gap       float64 `json:"gap"`        // the longest lately between two readings
	HalvedAt  float64 `json:"halved_at"`
}

// An overload is believed after minOvers readings in a row if it is not
// already passing, and after twice as many regardless. At the default interval
// that is 0.75 s: a spike or a GC pause is over by then, and has denied nothing.
const (
	minOvers = 3
	// At a low rate a few slow requests are chance.
	minExcess = 6
)

// confirm extends or ends the run of readings over the threshold.
func (tr *track) confirm(sig Signal, r Reading, value, now, interval float64) {
	if value <= sig.Threshold {
		tr.Overs, tr.Peak, tr.Excess, tr.Confirmed = 0, 0, 0, false
		return
	}
	if tr.Overs++; tr.Overs == 1 {
		tr.OverSince = now
	}
	excess, counted := r.excess(sig)
	tr.Excess += excess
	tr.Peak = max(tr.Peak, value)
	// A pause leaves a backlog that shrinks, and keeps the CPU busy while it does.
	passing := value < 0.95*tr.Peak || sig.Kind == CPU && tr.Overs == minOvers
	long := tr.Overs >= minOvers || now-tr.OverSince >= minOvers*interval // reports may be sparse
	lasting := tr.Overs >= 2*minOvers || long && !passing
	tr.Confirmed = tr.Confirmed || lasting && (!counted || tr.Excess >= minExcess)
}

// maxGap is the longest that a signal is expected to stay silent.
const maxGap = 30

// patience is how long a signal may stay silent and still be acted on.
func (t *Target) patience(sig Signal, tr track) float64 {
	wait := 1.5 + 2*t.Interval.Seconds() + sig.Lag.Seconds()
	if sig.Kind == Latency {
		wait += sig.Threshold
	}
	return max(wait, 1.5*tr.Gap)
}

func (t *Target) fresh(sig Signal, tr track, now float64) bool {
	return tr.SeenAt > 0 && now-tr.SeenAt <= t.patience(sig, tr)
}

// stale reports whether the signal is now unknown, and its bid no longer held.
func (t *Target) stale(sig Signal, tr track, now float64) bool {
	return tr.SeenAt == 0 || now-tr.SeenAt > 3*t.patience(sig, tr)
}
