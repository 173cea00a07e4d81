package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A trouble is something that no cut can cure, on a service with room.
type trouble struct {
	signals string
	phase   Phase
	born    bool // it is there from the start
}

// troubles are for a threshold of 250 ms, times scale.
func troubles(scale float64) map[string]trouble {
	threshold := time.Duration(scale * float64(250*ms))
	slow := latency(threshold.String())
	failing := slow + "errors = { threshold = 10 }"
	return map[string]trouble{
		"a dependency, one threshold":   {slow, Phase{Wait: threshold}, false},
		"a dependency, two thresholds":  {slow, Phase{Wait: 2 * threshold}, false},
		"a dependency, four thresholds": {slow, Phase{Wait: 4 * threshold}, false},
		"a tenth are slow":              {slow, Phase{Wait: 3 * threshold, WaitShare: 0.1}, true},
		"a fifth are very slow":         {slow, Phase{Wait: 8 * threshold, WaitShare: 0.2}, true},
		"half are slow":                 {slow, Phase{Wait: 2 * threshold, WaitShare: 0.5}, true},
		"a fifth fail":                  {failing, Phase{FailShare: 0.2}, false},
		"half fail":                     {failing, Phase{FailShare: 0.5}, false},
		"a neighbour takes all the CPU": {slow + "cpu = { threshold = 80 }", Phase{Neighbour: 1}, false},
		"a neighbour takes most of it":  {slow + "cpu = { threshold = 80 }", Phase{Neighbour: 0.6}, false},
		"memory stays high":             {slow + "memory = { threshold = 90 }", Phase{Memory: 0.95}, false},
	}
}

func (tr trouble) at(load float64, length time.Duration) Phase {
	tr.phase.Load, tr.phase.Length, tr.phase.Capacity = load, length, 1
	return tr.phase
}

// before is the time before the trouble: healthy, or hardly any.
func (tr trouble) before(load float64, length time.Duration) Phase {
	if tr.born {
		return tr.at(load, 0)
	}
	return Phase{Load: load, Length: length, Capacity: 1}
}

func phaseAt(r Result, seconds float64) controller.Phase {
	return r.Series[int(seconds/pointEvery)-1].Phase
}

// shortfalls are the cases that miss a target, by a part of their test's name, with the figures
// that they must still reach. The manual gives them.
var shortfalls = map[string]map[string]float64{
	// It takes many requests to measure a mean of such mixed latencies, so the probe is long.
	"Undone/a_fifth_are_very_slow": {"admitted from 10 s": 0.78, "admitted in the first minute": 0.75},
	"second/a_fifth_are_very_slow": {"admitted from 10 s": 0.76, "admitted in the first minute": 0.70},
	"Undone/half_are_slow":         {"admitted from 10 s": 0.92, "goodput on top": 0.80},
	// So few failures scatter widely, and set off another probe.
	"20_requests_a_second/a_fifth_fail":            {"admitted from 10 s": 0.93, "admitted in the first minute": 0.80, "admitted after it": 0.95},
	"2_s_a_request/a_dependency,_four_thresholds":  {"admitted in the first minute": 0.84},
	"2_ms_a_request/a_dependency,_four_thresholds": {"goodput on top": 0.88},
}

// holdsTheTargets plays the trouble for three minutes and then an overload on top,
// with every length times scale.
func holdsTheTargets(t *testing.T, s Scenario, tr trouble, scale float64) {
	const load = 0.35
	seconds := func(n float64) time.Duration { return seconds(n * scale) }
	s.Settle, s.Phases = seconds(6), []Phase{
		tr.before(load, seconds(15)), tr.at(load, seconds(10)), tr.at(load, seconds(10)), tr.at(load, seconds(40)),
		tr.at(load, seconds(60)), tr.at(3, seconds(20)),
	}
	figures := map[string]float64{}
	keep := func(name string, figure float64) {
		if old, ok := figures[name]; !ok || figure < old {
			figures[name] = figure
		}
	}
	keep("goodput on top", worst(t, s, func(r Result) float64 {
		p := r.Phases
		keep("admitted from 10 s", admitted(p[2:4]...))
		keep("admitted in the first minute", admitted(p[1:4]...))
		keep("admitted after it", admitted(p[4]))
		testkit.Equal(t, "phase", phaseAt(r, (s.Phases[0].Length+seconds(119)).Seconds()), controller.Degraded)
		return p[5].Goodput
	}))
	want := map[string]float64{"admitted from 10 s": 0.95, "admitted in the first minute": 0.85, "admitted after it": 0.98, "goodput on top": 0.90}
	for part, lower := range shortfalls {
		if strings.Contains(t.Name(), part) {
			maps.Copy(want, lower)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(want)) {
		atLeast(t, name, figures[name], want[name])
	}
}

func TestACutThatDoesNotHelpIsUndone(t *testing.T) {
	for name, tr := range troubles(1) {
		everyWay(t, name, scenario(t, tr.signals, reporting(9), crowd), func(t *testing.T, s Scenario, _ variant) {
			holdsTheTargets(t, s, tr, 1)
		})
	}
}

func TestACutIsUndoneAtOtherTimeScales(t *testing.T) {
	for _, c := range []struct {
		name           string
		service        Service
		latency, clock float64 // how much longer the threshold is, and the time allowed
	}{
		{"2 ms a request", Service{Workers: 2, Time: 2 * ms, Spread: 0.3}, 0.08, 1},
		{"2 s a request", Service{Workers: 50, Time: 2 * second, Spread: 0.3, ReportEvery: second}, 32, 32},
		{"20 requests a second", Service{Workers: 12, Time: 200 * ms, Spread: 0.3}, 3.2, 4},
	} {
		for name, tr := range troubles(c.latency) {
			t.Run(c.name+"/"+name, func(t *testing.T) {
				t.Parallel()
				s := scenario(t, tr.signals, c.service, crowd)
				s.Target.Interval = max(s.Target.Interval, c.service.Time)
				holdsTheTargets(t, s, tr, c.clock)
			})
		}
	}
}

func TestAProbeEndsDespiteAVerySlowEndpoint(t *testing.T) {
	t.Parallel()
	slow := Phase{Length: 90 * second, Load: ordinaryLoad, Capacity: 1, Wait: 30 * second, WaitShare: 0.1}
	s := scenario(t, latency("250ms"), reporting(9), crowd, phases(slow))
	atLeast(t, "admitted", worst(t, s, func(r Result) float64 { return admitted(r.Phases[0]) }), 0.70)
}

func TestCapacityThatFallsInAnOverloadIsNotTakenForASlowDay(t *testing.T) {
	for _, left := range []float64{1. / 3, 0.1} {
		for _, after := range []time.Duration{300 * ms, 2 * second, 15 * second} {
			for name, lose := range map[string]Phase{"workers": {Capacity: left}, "speed": {Capacity: 1, Slowdown: min(1/left, 4)}} {
				lose.Length, lose.Load = 50*second, 3
				s := scenario(t, latency("250ms"), reporting(10), crowd, phases(halfLoad, Phase{Length: after, Load: 3, Capacity: 1}, lose))
				s.Settle = 30 * second
				everyWay(t, fmt.Sprintf("%s to %.2f after %v", name, left, after), s, func(t *testing.T, s Scenario, _ variant) {
					want := 0.90
					if lose.Capacity == 0.1 && len(s.Daemons) > 1 {
						want = 0.80 // several daemons can give one worker a burst, and that sets off a probe
					}
					atLeast(t, "goodput", worst(t, s, func(r Result) float64 {
						testkit.Equal(t, "ever degraded", everDegraded(r), false)
						return r.Phases[2].Goodput
					}), want)
				})
			}
		}
	}
}
