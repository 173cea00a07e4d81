package controller

import (
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// lanes enforce one budget, with a token bucket for each lane. A lane's bucket is shared by the
// lanes before it, so later lanes give way to a burst at once and the total stays even.
type lanes struct {
	on     bool
	burst  float64
	rates  [law.Classes]float64
	tokens [law.Classes]float64 // may go below zero, so a large cost waits no longer than a small one
	at     time.Time
}

func (l *lanes) refill(now time.Time) {
	if elapsed := now.Sub(l.at).Seconds(); elapsed > 0 {
		for i := range l.tokens {
			l.tokens[i] = min(l.burst, l.tokens[i]+l.rates[i]*elapsed)
		}
		l.at = now
	}
}

func (l *lanes) hasRoom(class int, now time.Time) bool {
	if !l.on {
		return true
	}
	l.refill(now)
	return l.tokens[class] > 0
}

// spend takes cost from a lane and from all after it. Their debt is bounded. A negative cost
// gives tokens back.
func (l *lanes) spend(class int, cost float64) {
	for i := class; l.on && i < law.Classes; i++ {
		l.tokens[i] = max(min(l.burst, l.tokens[i]-cost), min(l.tokens[i], -max(cost, l.burst)))
	}
}

// set changes the rates and the burst. Buckets that were off start with one token, as a cut
// must not begin with a burst.
func (l *lanes) set(rates [law.Classes]float64, burst float64, now time.Time) {
	l.refill(now)
	if !l.on {
		l.fill(1)
	}
	for i := range l.tokens {
		l.tokens[i] = min(l.tokens[i], burst)
	}
	l.on, l.rates, l.burst = true, rates, burst
}

// fill leaves every bucket with so many tokens.
func (l *lanes) fill(tokens float64) {
	for i := range l.tokens {
		l.tokens[i] = tokens
	}
}

// evenShare of a lane's budget is spread evenly, for daemons that have no demand yet.
const evenShare = 0.02

// localRates returns this daemon's rate for each lane's bucket. Its part of a lane's share
// follows its part of the lane's demand, and is even when there is hardly any.
func localRates(shares [law.Classes]float64, mine, fleet *law.Flows, daemons int) (rates [law.Classes]float64) {
	var before float64 // what the earlier lanes are expected to take here
	for i, share := range shares {
		part := partOf(mine[i].Admitted+mine[i].Shed, fleet[i].Admitted+fleet[i].Shed, evenShare*share, daemons)
		rates[i] = before + share*part
		before += min(share*part, mine[i].Demand())
	}
	return rates
}

// partOf returns this daemon's part of a total, mine/all, after adding the amount even to the
// total and an equal part of it to each daemon.
func partOf(mine, all, even float64, daemons int) float64 {
	n := float64(max(1, daemons))
	if all+even <= 0 {
		return 1 / n
	}
	return min(1, (mine+even/n)/(all+even))
}
