package law

import (
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// The goal of a healthy route is 85 ms, so Little's law gives it a limit of 8.5.

func TestTheCeiling(t *testing.T) {
	for name, c := range map[string]struct {
		*Route
		othersBacklogged int
		want             float64
	}{
		"is three thresholds of the usual traffic":  {healthy(), 0, 89},
		"is about half of that in a surge":          {healthy(offered(100, 200)), 0, 49},
		"leaves an idle route a burst":              {&Route{}, 0, 24},
		"shares that burst among backlogged routes": {&Route{}, 11, 2},
		"has room for a probed baseline":            {healthy(func(r *Route) { r.ProbedBaseline = 1 }), 0, 276},
	} {
		near(t, name, c.ceiling(aStep(), c.othersBacklogged), c.want)
	}
}

func TestTheLimit(t *testing.T) {
	expensive := func(r *Route) {
		r.Latency, r.Baseline, r.Throughput, r.Capacity, r.Usual, r.Limit = 1, 1, 10, 10, 10, 10
	}
	for name, c := range map[string]struct {
		route, other *Route
		want         float64
		yields       bool
	}{
		"is the throughput times the goal":             {healthy(taking(0.3), limited(30)), nil, 8.5, false},
		"falls with the capacity":                      {healthy(finishing(50), taking(0.3), limited(30)), nil, 4.25, false},
		"grows fast after a long time without a queue": {healthy(limited(9), func(r *Route) { r.RoomFor = 5 }), nil, 30, false},
		"does not fall while the demand is low":        {healthy(finishing(10), limited(9), func(r *Route) { r.UnneededFor = 1 }), nil, 9, false},
		"is twice as high when another route yields":   {healthy(taking(0.3), limited(30), func(r *Route) { r.YieldedTo = true }), nil, 17, false},
		"grows gently beside a cheaper route":          {healthy(expensive), healthy(), 10.9, false},
		"shrinks while that route queues":              {healthy(expensive), healthy(taking(0.1)), 8.8, true},
	} {
		routes := []*Route{c.route}
		if c.other != nil {
			routes = append(routes, c.other)
		}
		c.route.adjustLimit(aStep(), routes, 0)
		near(t, name, c.route.Limit, c.want)
		testkit.Equal(t, name+": yields", c.route.Yields, c.yields)
	}
}

func TestWhichRouteYields(t *testing.T) {
	high := func(r *Route) { r.Rates = Flows{}; r.Rates[HeavyClass(High)].Admitted = r.Throughput }
	expensive, flooded := healthy(finishing(10), offered(10, 0), taking(1)), healthy(finishing(300), offered(300, 700))
	for name, c := range map[string]struct {
		route, other *Route
		want         bool
	}{
		"an expensive one, to a cheap one":      {expensive, healthy(), true},
		"a flooded one, to one that is usual":   {flooded, healthy(), true},
		"any, to a higher priority that is cut": {healthy(), healthy(finishing(300), high, limited(30)), true},
		"none, to a lower priority":             {healthy(finishing(10), taking(1), high), healthy(), false},
		"not a cheap one, to an expensive one":  {healthy(), expensive, false},
		"not to one that is flooded":            {expensive, flooded, false},
		"not to a similar one":                  {healthy(), healthy(), false},
		"not to one that is silent":             {expensive, healthy(func(r *Route) { r.SinceReport = 5 }), false},
		"not to one with hardly any traffic":    {flooded, healthy(finishing(1), offered(1, 0)), false},
	} {
		testkit.Equal(t, name, c.route.yieldsTo(c.other), c.want)
	}
}

func TestWhenALowerPriorityIsCutInstead(t *testing.T) {
	high := func(shed float64) change {
		return func(r *Route) { r.Rates = Flows{{Admitted: 100 - shed, Shed: shed}} }
	}
	for name, c := range map[string]struct {
		route, other *Route
		want         bool
	}{
		"while it is cut":                      {healthy(high(20)), healthy(limited(9)), true},
		"not unless it is":                     {healthy(high(20)), healthy(), false},
		"not once it has too little left":      {healthy(high(20)), healthy(finishing(10), limited(1)), false},
		"not while its limit fails to help":    {healthy(high(20)), healthy(limited(9), func(r *Route) { r.SlowFor = 1 }), false},
		"not for a route of the same priority": {healthy(), healthy(limited(9)), false},
	} {
		testkit.Equal(t, name, c.route.protected([]*Route{c.route, c.other}), c.want)
	}
}

func TestWhenALimitIsLifted(t *testing.T) {
	const never = 100
	for name, c := range map[string]struct {
		demand, cutFor float64
		latest         Flow
		scaledDown     bool
		seconds        float64
	}{
		"soon after a short cut":                      {demand: 50, cutFor: 2, seconds: 0.5},
		"in two seconds after a long one":             {demand: 50, cutFor: 600, seconds: 2.25},
		"much later if the load is near the capacity": {demand: 90, cutFor: 600, seconds: 30.25},
		"not while the demand is over the allowance":  {demand: 200, seconds: never},
		"not while shrunken limits deny instead":      {demand: 50, latest: Flow{Limited: 1}, scaledDown: true, seconds: never},
	} {
		r, seconds := healthy(offered(c.demand, 0), limited(9)), 0.0
		for r.CutFor = c.cutFor; r.Limit > 0 && seconds < never; seconds += tick {
			r.release(aStep(), c.latest, c.scaledDown)
		}
		testkit.Equal(t, name, seconds, c.seconds)
	}
}

func TestTheAllowance(t *testing.T) {
	for name, c := range map[string]struct {
		*Route
		limit, rate, room float64
	}{
		"at the limit, replaces what leaves":           {healthy(limited(10), inFlight(10)), 10, 100, 0},
		"under it, closes the gap in two steps":        {healthy(limited(10)), 10, 110, 5},
		"over it, likewise":                            {healthy(limited(10), inFlight(30)), 10, 60, -20},
		"keeps to the floor":                           {healthy(limited(10), inFlight(300)), 10, 1, -290},
		"under a ceiling, offers the room as a burst":  {healthy(), 90, 100, 85},
		"in a probe, is the probe's rate and no burst": {healthy(limited(10), func(r *Route) { r.Probe.Rate = 40 }), 10, 40, 0},
	} {
		c.allow(aStep(), c.limit, 1)
		near(t, name+": rate", c.Allowance.Rate, c.rate)
		near(t, name+": room", c.Allowance.Room, c.room)
	}
}
