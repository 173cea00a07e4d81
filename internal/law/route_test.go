package law

import (
	"math"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A change makes a route differ from a healthy one.
type change func(*Route)

// healthy returns a route that has long finished 100 requests a second, in 50 ms each.
func healthy(changes ...change) *Route {
	r := &Route{
		Age: 60, Throughput: 100, Usual: 100, Capacity: 100, Peak: 100, Gap: tick,
		Latency: 0.05, WeightedLatency: 0.05, Baseline: 0.05, InFlight: 5, Admitted: []float64{25, 25, 25, 25, 25, 25, 25, 25},
	}
	offered(100, 0)(r)
	for _, change := range changes {
		change(r)
	}
	return r
}

func offered(admitted, shed float64) change {
	return func(r *Route) { r.Rates[HeavyClass(Normal)] = Flow{Admitted: admitted, Shed: shed} }
}

// taking sets the latency, and the requests in flight that go with it.
func taking(seconds float64) change {
	return func(r *Route) {
		r.Latency, r.WeightedLatency, r.InFlight = seconds, seconds, r.Throughput*seconds
		if seconds > latency.Threshold {
			r.SlowShare = 1
		}
	}
}

func finishing(rate float64) change {
	return func(r *Route) { r.Throughput, r.Capacity = rate, rate }
}

func limited(limit float64) change {
	return func(r *Route) { r.Limit, r.Allowance = limit, Allowance{Limit: limit, Rate: r.Throughput} }
}

func baseline(seconds float64) change { return func(r *Route) { r.Baseline = seconds } }
func inFlight(n float64) change       { return func(r *Route) { r.InFlight = n } }

// aStep returns a step with a threshold of 200 ms.
func aStep() *routeStep {
	return &routeStep{Signal: latency, dt: tick, throughput: 100, mayProbe: true}
}

func report(admitted, ended, seconds float64) *RouteSample {
	in := &RouteSample{Ended: ended}
	in.Counts[HeavyClass(Normal)].Admitted = admitted
	in.AddLatency(seconds, ended, latency.Threshold)
	return in
}

func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	testkit.Between(t, what, got, want-0.02*math.Abs(want), want+0.02*math.Abs(want))
}

func TestTheGoal(t *testing.T) {
	for name, c := range map[string]struct{ baseline, spread, want float64 }{
		"a fast route is held at a share of the threshold": {0.01, 0, 0.07},
		"a slow one is held a little over its baseline":    {1, 0.1, 1.32},
		"and closer to it if its latencies are all alike":  {1, 0, 1.22},
		"latencies that differ get more":                   {1, 1, 1.715},
		"a long tail lowers the goal of a fast route":      {0.001, 4, 0.0326},
	} {
		near(t, name, (&Route{Baseline: c.baseline, Spread: c.spread}).goal(aStep()), c.want)
	}
}

func TestTheRequestsInFlight(t *testing.T) {
	withRunning := func(in *RouteSample, n float64) *RouteSample {
		in.SetRunning(1, n)
		return in
	}
	for name, c := range map[string]struct {
		each      *RouteSample // for two seconds
		low, high float64
	}{
		"stay few on a healthy route":                         {report(25, 25, 0.05), 0, 5},
		"do not pile up when reports are lost":                {report(25, 15, 0.05), 0, 10},
		"follow the latency when it rises":                    {report(25, 25, 1), 75, 105},
		"are what a service that finishes nothing reports":    {withRunning(report(25, 0, 0), 150), 150, 150},
		"are no more than were admitted, whatever it says":    {withRunning(report(25, 0, 0), 1e6), 205, 205},
		"are taken to end as usual while nothing is reported": {report(25, 0, 0), 5, 5},
	} {
		r := healthy()
		for range 8 {
			r.observe(c.each, aStep())
		}
		testkit.Between(t, name, r.Expected(), c.low, c.high)
	}
}

func TestTheHistoryIsBounded(t *testing.T) {
	r := healthy(taking(1000))
	for range 1000 {
		r.admit(25, aStep())
	}
	testkit.Equal(t, "steps kept", len(r.Admitted), maxHistory+1)
}

func TestTheBaseline(t *testing.T) {
	for name, c := range map[string]struct {
		*Route
		low, high float64 // after a minute
	}{
		"falls with the latency":                        {healthy(baseline(1)), 0.05, 0.066},
		"rises slowly under the threshold":              {healthy(taking(0.15)), 0.1, 0.13},
		"does not rise over the threshold":              {healthy(taking(0.5)), 0.05, 0.05},
		"unless too little is in flight to be a queue":  {healthy(finishing(4), taking(0.5)), 0.3, 0.5},
		"does not rise under a limit":                   {healthy(taking(0.15), limited(15)), 0.05, 0.05},
		"begins low if the first report may be a queue": {healthy(baseline(0), taking(0.5)), 0.035, 0.035},
	} {
		for range 240 {
			c.SinceReport = tick
			c.followBaseline(aStep(), 0.4, true)
		}
		testkit.Between(t, name, c.Baseline, c.low-negligible, c.high+negligible)
	}
}

func TestTheUsualThroughput(t *testing.T) {
	atCeiling := func(r *Route) { r.Allowance = Allowance{Limit: 50} }
	for name, c := range map[string]struct {
		*Route
		want float64
	}{
		"rises at once while the route keeps up": {healthy(finishing(300), offered(300, 0)), 300},
		"counts a burst that was shed":           {healthy(offered(100, 20)), 120},
		"does not count a flood that is shed":    {healthy(offered(100, 900), atCeiling), 100},
		"does not rise behind a queue":           {healthy(finishing(300), offered(300, 0), taking(0.5)), 100},
		"does not rise under a limit":            {healthy(finishing(300), offered(300, 0), limited(30)), 100},
		"falls slowly":                           {healthy(offered(0, 0)), 90},
	} {
		c.followUsual(aStep(), 0.1)
		near(t, name, c.Usual, c.want)
	}
}
