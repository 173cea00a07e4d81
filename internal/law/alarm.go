package law

import "math"

// An alarm is the unbroken run of readings over the threshold, if there is one.
type alarm struct {
	Overs     int     `json:"overs"`
	Since     float64 `json:"over_since"`
	Peak      float64 `json:"peak"`
	Excess    float64 `json:"excess"`             // bad requests beyond what the threshold allows
	Requests  float64 `json:"requests,omitempty"` // all the requests observed during the run
	Confirmed bool    `json:"confirmed"`
}

const (
	// An overload is believed after minOvers readings in a row if it is not
	// already passing, and after twice as many regardless. At the default interval
	// that is 0.75 s: a spike or a GC pause is over by then, and has denied nothing.
	minOvers = 3
	// A signal that is below passingShare of its peak is on its way down.
	passingShare = 0.95
	// An overload needs minExcess more bad requests than the threshold allows, because at a
	// low rate a few occur by chance.
	minExcess = 6
)

// hear extends or ends the run with one reading. Chance may add scatter times the root of the
// number of requests to the count of bad ones. In a surge, one reading is a long enough run.
func (a *alarm) hear(o *observation, scatter float64, surging bool) {
	if o.value <= o.sig.Threshold {
		*a = alarm{}
		return
	}
	a.Overs++
	if a.Overs == 1 {
		a.Since = o.now
	}
	c := o.reading.count(o.sig.Threshold)
	a.Excess, a.Requests = a.Excess+c.bad-c.all*o.sig.allowance(), a.Requests+c.all
	a.Peak = max(a.Peak, o.value)

	// A pause leaves a backlog that shrinks, and keeps the CPU busy while it does.
	passing := o.value < passingShare*a.Peak || o.sig.Kind == CPU && a.Overs == minOvers
	long := a.Overs >= minOvers || o.now-a.Since >= minOvers*o.interval() // reports may be sparse
	lasting := a.Overs >= 2*minOvers || long && !passing || surging
	evident := c.all == 0 || a.Excess >= minExcess+scatter*math.Sqrt(a.Requests)
	a.Confirmed = a.Confirmed || lasting && evident
}
