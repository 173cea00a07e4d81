package controller

import (
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// classBuckets enforce one budget, with a token bucket for each class. A request also takes tokens from
// the buckets of all later classes. So a burst in an early class slows the later ones at once, and the
// total stays steady.
type classBuckets struct {
	on     bool
	burst  float64
	rates  [law.Classes]float64
	tokens [law.Classes]float64 // may go below zero, so a large cost waits no longer than a small one
	at     time.Time
}

func (b *classBuckets) refill(now time.Time) {
	if elapsed := now.Sub(b.at).Seconds(); elapsed > 0 {
		for i := range b.tokens {
			b.tokens[i] = min(b.burst, b.tokens[i]+b.rates[i]*elapsed)
		}
		b.at = now
	}
}

func (b *classBuckets) hasRoom(class int, now time.Time) bool {
	if !b.on {
		return true
	}
	b.refill(now)
	return b.tokens[class] > 0
}

// spend takes cost from a class's bucket and from all later ones. The debt of each bucket is bounded. A
// negative cost gives tokens back.
func (b *classBuckets) spend(class int, cost float64) {
	for i := class; b.on && i < law.Classes; i++ {
		b.tokens[i] = max(min(b.burst, b.tokens[i]-cost), min(b.tokens[i], -max(cost, b.burst)))
	}
}

// set changes the rates and the burst. Buckets that were off start with one token, as a cut
// must not begin with a burst.
func (b *classBuckets) set(rates [law.Classes]float64, burst float64, now time.Time) {
	b.refill(now)
	if !b.on {
		b.fill(1)
	}
	for i := range b.tokens {
		b.tokens[i] = min(b.tokens[i], burst)
	}
	b.on, b.rates, b.burst = true, rates, burst
}

// fill sets every bucket to the given number of tokens.
func (b *classBuckets) fill(tokens float64) {
	for i := range b.tokens {
		b.tokens[i] = tokens
	}
}

// evenShare of a class's budget is split equally, so that a daemon without demand yet still gets some.
const evenShare = 0.02

// localRates returns this daemon's rate for each class's bucket. The daemons divide a class's share in
// proportion to their demand, or equally if there is hardly any.
func localRates(shares [law.Classes]float64, mine, fleet *law.Flows, daemons int) (rates [law.Classes]float64) {
	var before float64 // what the earlier classes are expected to take on this daemon
	for i, share := range shares {
		part := partOf(mine[i].Admitted+mine[i].Shed, fleet[i].Admitted+fleet[i].Shed, evenShare*share, daemons)
		rates[i] = before + share*part
		before += min(share*part, mine[i].Demand())
	}
	return rates
}

// partOf returns this daemon's part of a total, which is about mine/all. The amount even is first added to
// the total, split equally among the daemons.
func partOf(mine, all, even float64, daemons int) float64 {
	n := float64(max(1, daemons))
	if all+even <= 0 {
		return 1 / n
	}
	return min(1, (mine+even/n)/(all+even))
}
