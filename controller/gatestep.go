package controller

import (
	"math"
	"slices"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// drain returns what was counted in the dt seconds since the last call.
func (g *Gate) drain(dt float64) law.Sample {
	g.mu.Lock()
	defer g.mu.Unlock()
	for instance, counts := range g.running {
		for id, n := range counts {
			if r, _ := g.route(id); n > 0 {
				r.seen.SetRunning(uint32(hashOf(0, []byte(instance))), float64(n))
			}
		}
	}
	seen := g.seen
	g.seen, g.running = law.Sample{Counts: carry(&seen.Counts, g.burstCost())}, nil
	seen.Seconds, seen.Routes = dt, map[law.RouteID]law.RouteSample{}
	g.rates.Follow(&seen.Counts, dt)

	var admitted float64
	var other law.Flows // of all routes that draw on the allowance of law.Other
	for id, r := range g.routes {
		sample := r.seen
		r.age += dt
		r.seen = law.RouteSample{Counts: carry(&sample.Counts, math.Inf(1))}
		if id == 0 || !r.followed {
			other.Add(&sample.Counts, 1)
		}
		if id != 0 {
			r.rates.Follow(&sample.Counts, dt)
		}
		admitted += sample.Counts.Total().Admitted
		if sample.Counts != (law.Flows{}) || sample.Reported() {
			sample.Name = g.names.label(id, false)
			seen.Routes[law.RouteID(id)] = sample
		} else if id != 0 && !r.followed {
			delete(g.routes, id)
		}
	}
	pooled, _ := g.route(0)
	pooled.rates.Follow(&other, dt)
	if admitted > 0 {
		g.cost = seen.Counts.Total().Admitted / admitted
	}
	g.usage.fade(dt)
	g.names.fade(dt)
	return seen
}

// carry removes the negative counts, and returns them for the next sample. A count is negative if a
// request was admitted before the last sample and returned after it. The amount carried is capped at most,
// or one huge cost would hide all that is admitted later.
func carry(counts *law.Flows, most float64) (next law.Flows) {
	for i, f := range counts {
		counts[i].Admitted, next[i].Admitted = max(0, f.Admitted), max(-most, min(0, f.Admitted))
	}
	return next
}

// offered returns the cost per second that this daemon is asked for.
func (g *Gate) offered() float64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.rates.Total().Offered()
}

// set puts this daemon's part of a decision in force. keyPart is the share of a heavy key's traffic that
// this daemon sees.
func (g *Gate) set(t *law.Target, s *law.State, d law.Decision, keyPart float64, now time.Time) {
	for p, scale := range d.Scales {
		g.scales[p].Store(math.Float64bits(scale))
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	latency, _ := t.Latency()
	g.threshold, g.pinned, g.routesOnly = latency.Threshold, d.Phase == law.Pinned, d.RoutesOnly
	for p, share := range s.FairShare {
		g.fairShare[p] = share * keyPart
	}
	if d.SignalBudget > 0 {
		rates := localRates(law.Split(d.SignalBudget, 0, &s.Rates), &g.rates, &s.Rates, s.Daemons)
		g.budget.set(rates, max(rates[0]*burstSeconds, g.burstCost()), now)
	} else {
		g.budget.on = false
	}

	for id := range s.Routes { // a route seen on another daemon may come here next
		g.route(RouteID(id))
	}
	cutting := false
	for id, r := range g.routes {
		r.set(s.Routes[law.RouteID(id)], d.Allowances, s.Daemons, now)
		cutting = cutting || id != 0 && r.cut && r.buckets.on
	}
	g.newcomers.buckets.set([law.Classes]float64(slices.Repeat([]float64{newcomerRate}, law.Classes)), minBurst, now)
	g.newcomers.buckets.on = cutting
}

// set puts this daemon's part of a route's allowance in force. The law's route may be nil.
func (r *gateRoute) set(route *law.Route, enforce bool, daemons int, now time.Time) {
	r.followed = route != nil
	if route == nil {
		route = new(law.Route)
	}
	r.cut, r.limited, r.typical = route.Cut(), route.Limit > 0, route.Typical()
	a := route.Allowance
	if !enforce || a.Limit == 0 {
		r.buckets.on = false
		return
	}
	// The next burst may come to a quiet daemon, so each daemon gets at least an equal part of the burst.
	part := max(partOf(r.rates.Total().Offered(), route.Rates.Total().Offered(), 0, daemons), 1/float64(max(1, daemons)))
	burst := max(minRouteBurst, part*max(a.Burst, a.Room))
	r.buckets.set(localRates(law.Split(a.Rate, a.Reserve, &route.Rates), &r.rates, &route.Rates, daemons), burst, now)
	if !r.limited && a.Room > 0 {
		// Under a ceiling, all of the room may be used at once, less what has been used since the sample.
		taken := max(0, r.seen.Counts.Total().Admitted-r.seen.Ended)
		r.buckets.fill(max(0, part*a.Room-taken))
	}
}
