package law

import (
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestWhatIsDoneAboutASlowRoute(t *testing.T) {
	const nothing, limit, probed = "nothing", "a limit", "a probe"
	flooded := func(r *Route) {
		offered(100, 900)(r)
		r.Allowance = Allowance{Limit: 50}
	}
	tolerating := func(seconds float64) change { return func(r *Route) { r.ProbedBaseline = seconds } }
	shedFor := func(seconds float64) change { return func(r *Route) { r.ShedFor = seconds } }
	for name, c := range map[string]struct {
		*Route
		seconds float64
		want    string
	}{
		"under the threshold":                      {healthy(taking(0.19)), 10, nothing},
		"slow for a moment":                        {healthy(taking(0.5)), 0.75, nothing},
		"slow at its usual traffic":                {healthy(taking(0.5)), 1, probed},
		"very slow, for less than its latency":     {healthy(taking(4)), 2, nothing},
		"slow, with few in flight":                 {healthy(finishing(4), offered(4, 0), taking(0.5)), 10, nothing},
		"slow, and draining":                       {healthy(taking(0.5), func(r *Route) { r.Draining = true }), 10, nothing},
		"as slow as a probe has recently found it": {healthy(taking(0.5), tolerating(0.5)), 10, nothing},
		"slow in a surge":                          {healthy(taking(0.5), flooded), tick, limit},
		"slow in a surge, and new":                 {healthy(taking(0.5), flooded, func(r *Route) { r.Age = 1 }), tick, probed},
		"slow under a limit, for a moment":         {healthy(taking(0.5), limited(9)), 1, limit},
		"slow under a limit, for long":             {healthy(taking(0.5), limited(9)), 2, probed},
		"squeezed by its limit":                    {healthy(finishing(30), taking(0.1), limited(3)), tick, probed},
		"held at a raised baseline":                {healthy(baseline(1), taking(1.3), limited(130), shedFor(30)), tick, limit},
		"long held at a raised baseline":           {healthy(baseline(1), taking(1.3), limited(130), shedFor(60)), tick, probed},
	} {
		for range int(c.seconds / tick) {
			c.trackSlow(aStep())
			setLimits(aStep(), []*Route{c.Route})
		}
		got := nothing
		if c.Probing() {
			got = probed
		} else if c.Limit > 0 {
			got = limit
		}
		testkit.Equal(t, name, got, c.want)
	}
}

func TestRoutesThatWaitAlikeAreCutTogether(t *testing.T) {
	slow, waiting, apart := healthy(taking(0.5)), healthy(taking(0.4)), healthy()
	slow.SlowFor = 1
	setLimits(aStep(), []*Route{slow, waiting, apart})
	testkit.Equal(t, "the route that waits too is probed", waiting.Probing(), true)
	testkit.Equal(t, "the limit of the route that does not", apart.Limit, 0)
}

func TestWhatAProbeFinds(t *testing.T) {
	for name, c := range map[string]struct {
		latency, failed float64 // during the probe; it was 0.5 s before
		alone           bool
		baseline        float64
		keepsItsLimit   bool
		goesOn          bool
	}{
		"a queue":                               {latency: 0.05, alone: true, baseline: 0.05, keepsItsLimit: true},
		"a slow dependency":                     {latency: 0.5, alone: true, baseline: 0.5},
		"slower work behind a queue":            {latency: 0.2, alone: true, baseline: 0.2, keepsItsLimit: true},
		"an expensive route beside a cheap one": {latency: 0.5, baseline: 0.5, keepsItsLimit: true},
		"timeouts, which may hide anything":     {latency: 0.5, failed: 1, alone: true, baseline: 0.05, keepsItsLimit: true, goesOn: true},
	} {
		r := healthy(taking(0.5))
		r.beginProbe(true)
		near(t, name+": the probe's rate", r.Probe.Rate, 40)
		r.Throughput, r.InFlight = 40, 40*c.latency
		in := report(10, 10, c.latency)
		in.Failed = 10 * c.failed
		for i := 0; i < 40 && r.Probing(); i++ {
			r.measure(in, aStep(), c.alone)
		}
		near(t, name+": baseline", r.Baseline, c.baseline)
		testkit.Equal(t, name+": has a limit", r.Limit > 0, c.keepsItsLimit)
		testkit.Equal(t, name+": goes on", r.Probing(), c.goesOn)
	}
}

func TestAProbeEndsEarlyOnceTheRouteIsFastAgain(t *testing.T) {
	for name, c := range map[string]struct {
		*Route
		in   *RouteSample
		want bool
	}{
		"at its baseline":                 {healthy(), report(10, 10, 0.05), true},
		"not while it queues":             {healthy(), report(10, 10, 0.08), false},
		"not while others are in flight":  {healthy(inFlight(30)), report(10, 10, 0.05), false},
		"not at a raised baseline":        {healthy(baseline(1)), report(10, 10, 1), false},
		"not on a few of mixed latencies": {healthy(func(r *Route) { r.Spread = 4 }), report(10, 10, 0.05), false},
		"not again, if that did not help": {healthy(finishing(50), func(r *Route) { r.Probe.EndedEarly = true }), report(10, 10, 0.05), false},
	} {
		c.Limit, c.Probe.Rate = 10, 50
		c.measure(c.in, aStep(), true)
		testkit.Equal(t, name, !c.Probing(), c.want)
	}
}

func TestWhenARouteIsDegraded(t *testing.T) {
	for name, c := range map[string]struct {
		was                       bool
		slowShare, quiet, seconds float64
		want                      bool
	}{
		"over its threshold for a moment": {slowShare: 0.1, seconds: 5},
		"over it for long":                {slowShare: 0.1, seconds: 6, want: true},
		"just under it, for a moment":     {was: true, slowShare: 0.04, seconds: 2, want: true},
		"just under it, for long":         {was: true, slowShare: 0.04, seconds: 6},
		"well under it":                   {was: true, slowShare: 0.01, seconds: tick},
		"without traffic":                 {was: true, slowShare: 0.1, quiet: 6, seconds: tick},
	} {
		r := healthy(func(r *Route) { r.Degraded, r.SteadySlowShare, r.SinceReport = c.was, c.slowShare, c.quiet })
		if c.was {
			r.OverFor = 60
		}
		for range int(c.seconds / tick) {
			r.trackDegraded(aStep())
		}
		testkit.Equal(t, name, r.Degraded, c.want)
	}
}

func TestAProbeGoesDeeperUntilTheQueueFalls(t *testing.T) {
	r := healthy(taking(0.5))
	r.beginProbe(true)
	for range 80 {
		r.Throughput = min(r.Throughput, r.Probe.Rate)
		r.measure(new(RouteSample), aStep(), true)
	}
	near(t, "the rate ends at one request at a time", r.Probe.Rate, 2)
}
