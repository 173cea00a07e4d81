package law

import (
	"cmp"
	"fmt"
	"go/build"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const tick = 0.25

var (
	latency = Signal{Name: "latency", Kind: Latency, Threshold: 0.2, Percentile: 95}
	silence = Sample{Seconds: tick}
)

func target(signals ...Signal) *Target {
	return &Target{Name: "api", Interval: 250 * time.Millisecond, MinScale: 0.1, MaxScale: 1, MinBudget: 1, Signals: signals}
}

func reading(sig Signal, value float64) Sample {
	var r Reading
	r.AddLevel(value)
	return Sample{Seconds: tick, Readings: map[string]Reading{sig.Name: r}}
}

// serving returns an interval's sample at 100 requests a second. Each request takes the given time,
// however many are admitted.
func serving(s State, seconds float64) Sample {
	offered := 100 * tick
	admitted := offered
	if s.Budget > 0 {
		admitted = min(offered, math.Ceil(s.Budget*tick))
	}
	var r Reading
	r.AddLatencies([]float64{seconds}, admitted)
	route := report(admitted, admitted, seconds)
	route.Counts[HeavyClass(Normal)].Shed = offered - admitted
	return Sample{Seconds: tick, Counts: route.Counts, Routes: map[RouteID]RouteSample{Other: *route}, Readings: map[string]Reading{"latency": r}}
}

func serve(t *Target, s State, latency, seconds float64) State {
	for range int(seconds / tick) {
		s = Step(t, s, serving(s, latency), nil)
	}
	return s
}

func steps(t *Target, s State, in Sample, seconds float64) State {
	for range int(seconds / tick) {
		s = Step(t, s, in, nil)
	}
	return s
}

// degraded returns the state of a service that has gone from 30 to 500 ms, whatever its load.
func degraded(api *Target) State { return serve(api, serve(api, NewState(), 0.03, 10), 0.5, 10) }

func TestASlowDayCostsOneProbe(t *testing.T) {
	api := target(latency)
	s := serve(api, NewState(), 0.03, 10)
	var probing []bool
	for range 400 {
		s = serve(api, s, 0.5, tick)
		probing = append(probing, s.SignalStatus(api, latency).Probing)
	}
	testkit.Equal(t, "probing", fmt.Sprint(slices.Compact(probing)), "[false true false]")
	testkit.Equal(t, "budget", s.Budget, 0)
	testkit.Equal(t, "phase", s.Phase, Degraded)
	testkit.Equal(t, "cause", s.Cause, "latency")
	testkit.Equal(t, "phase once it is fast again", serve(api, s, 0.03, 15).Phase, Healthy)
}

func TestAPinForgetsABaseline(t *testing.T) {
	api := target(latency)
	s := degraded(api)
	near(t, "before", s.Routes[Other].Baseline, 0.5)
	testkit.Equal(t, "after", Step(api, s, silence, &Pin{Scale: 1, Shed: true}).Routes[Other].Baseline, 0)
}

func TestAPinEndsARoutesCut(t *testing.T) {
	api := target(latency)
	s := serve(api, NewState(), 0.03, 10)
	s.Routes[Other].Limit, s.Routes[Other].Yields = 5, true
	r := Step(api, s, silence, &Pin{Scale: 1}).Routes[Other]
	testkit.Equal(t, "limit", r.Limit, 0)
	testkit.Equal(t, "yields", r.Yields, false)
}

func TestKeepingCutsEndsABaseline(t *testing.T) {
	api := target(latency)
	s := degraded(api)
	api.Signals[0].KeepCuts = true
	testkit.Equal(t, "phase", serve(api, s, 0.5, 30).Phase, AtFloor)
}

func TestSilenceIsNeverOverload(t *testing.T) {
	api := target(latency)
	s := serve(api, NewState(), 0.03, 10)
	unreported := serving(s, 0)
	unreported.Readings, unreported.Routes[Other] = nil, *report(100*tick, 0, 0)
	for range 100 {
		s = Step(api, s, unreported, nil)
		testkit.Equal(t, "budget", s.Budget, 0)
		testkit.Equal(t, string(s.Phase)+" cuts nothing", s.Phase == Healthy || s.Phase == Unknown, true)
	}
	testkit.Equal(t, "routes left", len(s.Routes), 0)
	testkit.Equal(t, "phase", s.Phase, Unknown)
	testkit.Equal(t, "phase once the traffic has stopped", steps(api, s, silence, 10).Phase, Healthy)
	testkit.Equal(t, "phase once reports are back", serve(api, s, 0.03, 1).Phase, Healthy)
}

func TestTheRoutesAreBounded(t *testing.T) {
	in := Sample{Seconds: tick, Routes: map[RouteID]RouteSample{}}
	for id := range RouteID(10 * maxRoutes) {
		in.Routes[id+1] = *report(1, 1, 0.03)
	}
	testkit.Equal(t, "routes, with Other", len(Step(target(latency), NewState(), in, nil).Routes), maxRoutes+1)
}

func TestPressureWithoutTrafficShrinksAndRestoresScales(t *testing.T) {
	api := target(cpuSignal)
	stray := silence
	stray.Counts[HeavyClass(Low)].Admitted = 1
	s := steps(api, Step(api, NewState(), stray, nil), reading(cpuSignal, 1), 6)
	for p := range Priorities {
		testkit.Between(t, p.String()+" scale after 6 s", s.Scales[p], 0.1, 0.6)
	}
	s = steps(api, s, reading(cpuSignal, 1), 10)
	testkit.Equal(t, "phase", s.Phase, AtFloor)
	testkit.Equal(t, "cause", s.Cause, "cpu")
	testkit.Equal(t, "budget, with nothing to cut", s.Budget, 0)
	s = steps(api, s, reading(cpuSignal, 0.2), 10)
	testkit.Equal(t, "scales once it has passed", s.Scales, NewState().Scales)
	testkit.Equal(t, "phase", s.Phase, Healthy)
}

func TestScalesPassOneOnlyOnEvidence(t *testing.T) {
	api := target(cpuSignal)
	api.MaxScale = 2
	testkit.Equal(t, "without a reading", steps(api, NewState(), silence, 60).Scales[Normal], 1)
	testkit.Equal(t, "near the threshold", steps(api, NewState(), reading(cpuSignal, 0.78), 60).Scales[Normal], 1)
	grown := steps(api, NewState(), reading(cpuSignal, 0.2), 60)
	testkit.Equal(t, "with room", grown.Scales[Normal], 2)
	testkit.Equal(t, "once the signal is gone", steps(api, grown, silence, 60).Scales[Normal], 1)
}

func TestSparseReadingsStillCount(t *testing.T) {
	api, s := target(cpuSignal), NewState()
	for range 5 {
		s = steps(api, Step(api, s, reading(cpuSignal, 1), nil), silence, 10)
	}
	testkit.Equal(t, "scale", s.Scales[Normal], 0.1)
}

func TestALongStaleSignalLeavesTheStateStorable(t *testing.T) {
	api, busy, both := target(cpuSignal, queueSignal), reading(cpuSignal, 1), reading(queueSignal, 1000)
	busy.Counts[HeavyClass(Normal)].Admitted = 100
	both.Counts, both.Readings["cpu"] = busy.Counts, busy.Readings["cpu"]
	api.Signals[0].KeepCuts = true
	s := steps(api, steps(api, NewState(), both, 2), busy, 2*3600)
	_, ok := Decode(s.Encode())
	testkit.Equal(t, "stored after two hours", ok, true)
}

func TestASpikeCutsNothing(t *testing.T) {
	for _, sig := range []Signal{cpuSignal, latency, memorySignal} {
		api, s := target(sig), NewState()
		for i := range 200 {
			in := reading(sig, sig.Threshold/2)
			if i%10 >= 8 {
				in = reading(sig, 1)
			}
			in.Counts[HeavyClass(Normal)].Admitted = 100
			s = Step(api, s, in, nil)
			// A fifth of the latencies are over the threshold, so its percentile is too.
			if s.Phase != Healthy && (sig.Kind != Latency || s.Phase != Degraded) {
				t.Fatalf("%s: %s at step %d", sig.Name, s.Phase, i)
			}
		}
	}
}

func TestAPinOverrulesTheLaw(t *testing.T) {
	api, in := target(cpuSignal), reading(cpuSignal, 1)
	in.Counts[HeavyClass(Normal)].Admitted = 100
	cut := steps(api, NewState(), in, 2)
	for _, shed := range []bool{false, true} {
		s := Step(api, cut, in, &Pin{Scale: 0.7, Shed: shed})
		testkit.Equal(t, "scales", s.Scales, [Priorities]float64{0.7, 0.7, 0.7})
		testkit.Equal(t, "has a budget", s.Budget > 0, shed)
	}
}

func TestAnObservedTargetIsNeverCut(t *testing.T) {
	api := target(latency)
	api.Observe, api.MaxScale = true, 2
	s := serve(api, NewState(), 0.03, 30)
	testkit.Equal(t, "with room", s.Decision, Untouched())
	s = serve(api, s, 0.5, 20)
	testkit.Equal(t, "over its threshold", s.Decision, Untouched())
	testkit.Equal(t, "the phase that would be", s.Intended().Phase, Limiting)
	testkit.Between(t, "the budget that would be", s.Intended().Budget, 1, 90)
	testkit.Equal(t, "a pin still holds", Step(api, s, silence, &Pin{Scale: 0.5, Shed: true}).Decision, Decision{Scales: [Priorities]float64{0.5, 0.5, 0.5}, Phase: Pinned})

	api.Observe = false
	testkit.Between(t, "the budget once it is enforced", serve(api, s, 0.5, tick).Budget, 1, 90)
	testkit.Equal(t, "shedding after a probe", serve(api, s, 0.5, 15).Rates[HeavyClass(Normal)].Sheds(), false)
	testkit.Equal(t, "and later", serve(api, s, 0.5, 45).Phase, Degraded)
}

func TestAResourceThatNoCutLowersLeavesTheLimitsWhole(t *testing.T) {
	for name, c := range map[string]struct {
		sig     Signal
		traffic float64 // in each step
		level   func(seconds float64) float64
	}{
		"a busy neighbour":   {cpuSignal, 100, func(float64) float64 { return 1 }},
		"memory that stays":  {memorySignal, 100, func(float64) float64 { return 0.95 }},
		"a leak":             {memorySignal, 100, func(seconds float64) float64 { return 0.91 + seconds/2000 }},
		"next to no traffic": {cpuSignal, 0.05, func(float64) float64 { return 1 }},
	} {
		for keep, want := range map[bool]float64{false: 1, true: 0.1} {
			c.sig.KeepCuts = keep
			api, s := target(c.sig), NewState()
			for s.Clock < 60 {
				in, admitted := reading(c.sig, c.level(s.Clock)), c.traffic
				if s.Budget > 0 {
					admitted = min(admitted, s.Budget*tick)
				}
				in.Counts[HeavyClass(Normal)] = Flow{Admitted: admitted, Shed: c.traffic - admitted}
				s = Step(api, s, in, nil)
			}
			testkit.Equal(t, fmt.Sprint(name, ", keeping cuts: ", keep), s.Scales[Normal], want)
		}
	}
}

func TestTrafficThatBeginsUnderAHighCPUIsAdmitted(t *testing.T) {
	api := target(cpuSignal)
	s := steps(api, NewState(), reading(cpuSignal, 1), 60)
	for range int(40 / tick) { // a possible backlog gets up to 21 s to drain, and then come the probe and the regrowth
		in, offered := reading(cpuSignal, 1), 100*tick
		scale := s.Scales[Normal] // the keys are at their limits, which come after the gate
		passed := min(offered, cmp.Or(s.Budget*tick/scale, offered))
		in.Counts[HeavyClass(Normal)] = Flow{Admitted: passed * scale, Limited: passed * (1 - scale), Shed: offered - passed}
		s = Step(api, s, in, nil)
	}
	testkit.Equal(t, "shedding", s.Rates.Total().Sheds(), false)
	testkit.Equal(t, "scale", s.Scales[Normal], 1)
}

func TestTheUsualLevelHardlyMovesInAnIncident(t *testing.T) {
	api := target(latency)
	api.Observe = true
	fresh := NewState()
	testkit.Equal(t, "known at the start", fresh.SignalStatus(api, latency).HasUsual, false)
	s := serve(api, serve(api, fresh, 0.03, 600), 5, 30)
	testkit.Between(t, "usual", s.SignalStatus(api, latency).Usual, 0.029, 0.032)
	testkit.Equal(t, "suggested", s.SignalStatus(api, latency).Suggested, 0.12)

	s = serve(api, fresh, 0.5, 10)
	testkit.Equal(t, "suggested where the threshold is far too low", s.SignalStatus(api, latency).Suggested, 2)
	testkit.Equal(t, "for a busy CPU", suggest(CPU, 0.7), 0.85)
	testkit.Equal(t, "without errors", suggest(Errors, 0), 0.05)
	testkit.Equal(t, "for an empty queue", suggest(Custom, 0), 0)
}

func TestAPinnedFloodDoesNotBecomeUsual(t *testing.T) {
	api := target(latency)
	s := serve(api, NewState(), 0.03, 120)
	flood := serving(s, 3)
	flood.Counts[HeavyClass(Normal)].Admitted *= 40
	for range 80 {
		s = Step(api, s, flood, &Pin{Scale: 1})
	}
	testkit.Between(t, "usual", Step(api, s, flood, nil).Usual, 90, 200)
}

func TestTheStepIsPureAndStaysInRangeOnAnyInput(t *testing.T) {
	signals := []Signal{cpuSignal, latency, memorySignal, errorsSignal, {Name: "queue", Kind: Custom, Threshold: 10, Lag: 15 * time.Second}}
	for seed := range uint64(20) {
		r, api, s := rand.New(rand.NewPCG(seed, 0)), target(signals...), NewState()
		wild := func() float64 { return []float64{0, 0, 1e-9, r.Float64(), 1, 1e3 * r.Float64(), 1e15}[r.IntN(7)] }
		var in Sample
		for i := range 400 {
			if i%(1+int(seed)) == 0 { // held for a while, so that overloads are confirmed
				in = Sample{Seconds: tick, Routes: map[RouteID]RouteSample{}, Readings: map[string]Reading{}}
				for _, sig := range signals[:r.IntN(len(signals)+1)] {
					in.Readings[sig.Name] = reading(sig, wild()).Readings[sig.Name]
				}
				for id := range RouteID(r.IntN(4)) {
					route := report(wild(), wild(), wild())
					route.Counts[r.IntN(Classes)].Shed = wild()
					route.SetRunning(1, wild())
					in.Routes[id] = *route
				}
				in.Counts[r.IntN(Classes)] = Flow{wild(), wild(), wild()}
				in.Keys[r.IntN(int(Priorities))] = Keys{wild(), wild(), wild(), wild()}
			}
			before := s.Encode()
			next := Step(api, s, in, nil)
			if before != s.Encode() {
				t.Fatalf("seed %d, step %d changed its input", seed, i)
			}
			stored, ok := Decode(next.Encode()) // fails on NaN and infinity
			if !ok || stored.Encode() != next.Encode() {
				t.Fatalf("seed %d, step %d cannot be stored: %+v", seed, i, next)
			}
			testkit.Between(t, "scale", next.Scales[i%3], 0.1, 1)
			s = next
			if s.Budget != 0 {
				testkit.Between(t, "budget", s.Budget, api.MinBudget, math.MaxFloat64)
			}
		}
	}
}

func TestReadingsMergeAsOneFleet(t *testing.T) {
	var busy, quiet Reading
	for range 940 {
		busy.AddLatency(0.010)
	}
	for range 60 {
		quiet.AddLatency(0.500)
	}
	busy = busy.plus(quiet)
	p95, _ := busy.Value(latency)
	p90, _ := busy.Value(Signal{Kind: Latency, Percentile: 90})
	testkit.Between(t, "p95", p95, 0.49, 0.51)
	testkit.Between(t, "p90", p90, 0.0098, 0.0102)

	levels := Merge([]Sample{reading(cpuSignal, 0.2), reading(cpuSignal, 0.8)})
	mean, _ := levels.Readings["cpu"].Value(cpuSignal)
	most, _ := levels.Readings["cpu"].Value(Signal{Kind: Memory})
	_, known := Reading{}.Value(cpuSignal)
	testkit.Equal(t, "CPU", mean, 0.5)
	testkit.Equal(t, "memory", most, 0.8)
	testkit.Equal(t, "nothing seen is known", known, false)
}

func TestASampleCountsForItsRequests(t *testing.T) {
	var r Reading
	r.AddLatencies([]float64{0.01, 0.01}, 990)
	r.AddLatency(0.5)
	p95, _ := r.Value(latency)
	testkit.Between(t, "p95", p95, 0.0098, 0.0102)
}

func TestTheLawImportsNoIO(t *testing.T) {
	pkg, err := build.ImportDir(".", 0)
	testkit.OK(t, err)
	for _, path := range pkg.Imports {
		testkit.Equal(t, path+" is allowed", slices.Contains([]string{"cmp", "encoding/json", "fmt", "maps", "math", "slices", "time"}, path), true)
	}
}
