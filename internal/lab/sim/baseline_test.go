package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

var ordinary = Phase{Length: 15 * second, Load: ordinaryLoad, Capacity: 1}

func (p Phase) with(change func(*Phase)) Phase {
	change(&p)
	return p
}

func everDegraded(r Result) bool {
	return slices.ContainsFunc(r.Series, func(p Point) bool { return p.Phase == controller.Degraded })
}

func TestAProbeShedsLowPriorityAndHeavyKeysFirst(t *testing.T) {
	t.Parallel()
	slow := ordinary.with(func(p *Phase) { p.Wait = 500 * ms })
	for name, groups := range map[string][]Group{
		"high priority": {{Policy: "high", Keys: 20, Steady: 0.04}, {Policy: "low", Surge: 1}},
		"light keys":    {{Policy: "normal", Keys: 50, Steady: 0.04}, {Policy: "normal", Keys: 3, Surge: 1}},
	} {
		s := scenario(t, latency("250ms"), reporting(15), groups, phases(ordinary, slow))
		atLeast(t, name+" served in the first 10 s", worst(t, s, func(r Result) float64 {
			testkit.Between(t, "the others' denials", r.Phases[1].Denied[1], 100, 1000)
			return r.Phases[1].OpeningServed
		}), 0.95)
	}
}

func TestHighPriorityOnItsOwnRouteIsServedWhenASlowServiceIsOverloaded(t *testing.T) {
	groups := []Group{{Policy: "high", Keys: 20, Steady: 0.1, Path: "checkout"}, {Policy: "low", Surge: 1, Path: "browse"}}
	for name, slow := range map[string]Phase{"all wait": {Wait: 500 * ms}, "a tenth wait": {Wait: 500 * ms, WaitShare: 0.1}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			slow.Length, slow.Load, slow.Capacity = 20*second, 0.25, 1
			s := scenario(t, latency("100ms"), usual, groups, phases(ordinary, slow, slow.with(func(p *Phase) { p.Load = 3 })))
			atLeast(t, "served", worst(t, s, func(r Result) float64 { return r.Phases[2].Served[0] }), 0.90)
		})
	}
}

func TestHighPriorityIsCutTooWhenItAloneExceedsTheCapacity(t *testing.T) {
	t.Parallel()
	groups := []Group{{Policy: "high", Keys: 20, Steady: 0.3, Path: "checkout"}, {Policy: "low", Surge: 1, Path: "browse"}}
	overload := Phase{Length: 15 * second, Load: 3, Capacity: 1}
	s := scenario(t, latency("100ms"), usual, groups, phases(ordinary, overload, Phase{Length: 50 * second, Load: 3, Capacity: 0.2}))
	s.Settle = 20 * second
	atLeast(t, "goodput", worst(t, s, func(r Result) float64 { return r.Phases[2].Goodput }), 0.85)
}

func TestNoDegradationKeepsLimitsSmall(t *testing.T) {
	t.Parallel()
	for name, d := range degradations(250 * ms) {
		each(t, scenario(t, d.signals, reporting(9), crowd, phases(ordinary, d.at(ordinaryLoad, 30*second))), 1, func(r Result) {
			testkit.Between(t, name, r.Series[len(r.Series)-1].Scale, 1, 1.5)
		})
	}
}

func TestARaisedBaselineEndsWithItsCause(t *testing.T) {
	for name, d := range degradations(250 * ms) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			overload := Phase{Length: 20 * second, Load: 3, Capacity: 1}
			s := scenario(t, d.signals, reporting(9), crowd, phases(ordinary, d.at(ordinaryLoad, 20*second), ordinary, overload))
			each(t, s, *seeds, func(r Result) {
				testkit.Equal(t, "phase 14.5 s after the cause ends", phaseAt(r, 49.5), controller.Healthy)
				testkit.Between(t, "latency in a later overload", r.Phases[3].Latency, 0, 0.25)
			})
		})
	}
}

func TestNoQueueTakesThePlaceOfADependencyThatRecoversInAnOverload(t *testing.T) {
	slow := ordinary.with(func(p *Phase) { p.Wait = second })
	overload := func(wait, length time.Duration) Phase { return Phase{Length: length, Load: 3, Capacity: 1, Wait: wait} }
	fading := []Phase{ordinary, slow}
	for wait := second; wait > 0; wait -= 20 * ms {
		fading = append(fading, overload(wait, second))
	}
	for name, p := range map[string][]Phase{
		// The queue hides the recovery until the next probe.
		"at once":   {ordinary, slow, overload(second, 15*second), overload(0, 50*second), overload(0, 20*second)},
		"gradually": append(fading, overload(0, 80*second), overload(0, 20*second)),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			atLeast(t, "goodput", worst(t, scenario(t, latency("250ms"), reporting(9), crowd, phases(p...)), func(r Result) float64 {
				testkit.Between(t, "latency", r.Phases[len(p)-1].Latency, 0, 1.25*0.25)
				return r.Phases[len(p)-1].Goodput
			}), 0.90)
		})
	}
}

func TestADependencyThatSlowsInAnOverload(t *testing.T) {
	overload := Phase{Length: 15 * second, Load: 3, Capacity: 1}
	slow := overload.with(func(p *Phase) { p.Length, p.Wait = 40*second, 500*ms })
	for name, p := range map[string][]Phase{"later": {ordinary, overload, slow}, "as it begins": {ordinary, slow}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scenario(t, latency("250ms"), reporting(9), crowd, phases(p...))
			s.Settle = 20 * second
			atLeast(t, "goodput", worst(t, s, func(r Result) float64 { return r.Phases[len(p)-1].Goodput }), 0.90)
		})
	}
}

func TestWithCPUAsTheOnlySignalANeighbourDoesNotCutTheUsualTraffic(t *testing.T) {
	t.Parallel()
	neighbour := ordinary.with(func(p *Phase) { p.Length, p.Neighbour = 30*second, 1 })
	flood := neighbour.with(func(p *Phase) { p.Load = 3 })
	s := scenario(t, "cpu = { threshold = 80 }", reporting(9), crowd, phases(ordinary, neighbour, flood))
	s.Settle = 10 * second
	each(t, s, *seeds, func(r Result) {
		testkit.Between(t, "usual traffic admitted", r.Phases[1].Admitted, 0.995, 1)
		testkit.Between(t, "goodput in a flood", r.Phases[2].Goodput, ordinaryLoad, 2*ordinaryLoad)
	})
}

func TestACutIsUndoneWithSparseSignalsAndInAnOutage(t *testing.T) {
	slow := ordinary.with(func(p *Phase) { p.Length, p.Wait = time.Minute, 500*ms })
	sparse := reporting(9)
	sparse.ReportEvery = second
	for name, s := range map[string]Scenario{
		"reports once a second": scenario(t, latency("250ms"), sparse, crowd),
		"an HTTP probe":         scenario(t, "latency = { source = 'probe', url = 'http://service', threshold = '250ms' }", reporting(9), crowd),
		"a Redis outage":        scenario(t, latency("250ms"), reporting(9), crowd, fleet),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s.Phases, s.Settle = []Phase{ordinary, slow.with(func(p *Phase) { p.NoRedis = len(s.Daemons) > 0 })}, 15*second
			atLeast(t, "admitted from 15 to 60 s", worst(t, s, func(r Result) float64 { return r.Phases[1].Admitted }), 0.95)
		})
	}
}

// In each case the signal stays flat for a while under a cut, as in a degradation, but the cause is an overload.
func TestAHiddenQueueIsNotTakenForADegradation(t *testing.T) {
	timingOut, bounded, sparse, tailed := reporting(9), reporting(9), reporting(9), reporting(9)
	timingOut.Timeout, sparse.ReportEvery, tailed.Spread = 600*ms, second, 0.8
	bounded.FailFast = true
	bypassed := []Group{{Policy: "normal", Surge: 1}, {Bypass: true, Steady: 0.4}}
	for name, c := range map[string]struct {
		Scenario
		load float64
	}{
		"timeouts":              {scenario(t, latency("250ms"), timingOut, crowd), 10},
		"a bounded queue":       {scenario(t, "errors = { threshold = 10 }", bounded, crowd), 10},
		"a full CPU":            {scenario(t, "cpu = { threshold = 95 }", reporting(9), crowd), 10},
		"reports once a second": {scenario(t, latency("250ms"), sparse, crowd), 3},
		"a long tail":           {scenario(t, latency("250ms"), tailed, crowd), 3},
		"traffic that bypasses": {scenario(t, latency("250ms"), reporting(9), bypassed), 3},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.Phases, c.Settle = []Phase{ordinary, {Length: time.Minute, Load: c.load, Capacity: 1}}, 30*second
			atLeast(t, "goodput", worst(t, c.Scenario, func(r Result) float64 {
				testkit.Equal(t, "ever degraded", everDegraded(r), false)
				return r.Phases[1].Goodput
			}), 0.85)
		})
	}
}
