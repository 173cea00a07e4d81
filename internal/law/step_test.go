package law

import (
	"go/build"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const tick = 0.25

func target(signals ...Signal) *Target {
	return &Target{Name: "api", Interval: 250 * time.Millisecond, MinScale: 0.1, MaxScale: 1, MinBudget: 1, Signals: signals}
}

var (
	cpuSignal = Signal{Name: "cpu", Kind: CPU, Threshold: 0.8}
	latency   = Signal{Name: "latency", Kind: Latency, Threshold: 0.2, Percentile: 95}
)

func reading(sig Signal, value float64) Sample {
	var r Reading
	r.AddLevel(value)
	return Sample{Daemons: 1, Readings: map[string]Reading{sig.Name: r}}
}

func answered(requests int, seconds float64) (r Reading) {
	for range requests {
		r.AddLatency(seconds)
	}
	return r
}

// serving is an interval at 100 requests a second, which take this long whatever is admitted.
func serving(s State, seconds float64) Sample {
	offered := 100 * tick
	admitted := offered
	if s.Budget > 0 {
		admitted = min(offered, math.Ceil(s.Budget*tick))
	}
	in := Sample{Daemons: 1, Readings: map[string]Reading{"latency": answered(int(admitted), seconds)}}
	in.Counts[HeavyLane(Normal)] = Flow{Admitted: admitted, Shed: offered - admitted}
	return in
}

func serve(t *Target, s State, latency, seconds float64) State {
	for range int(seconds / tick) {
		s = Step(t, s, serving(s, latency), tick, nil)
	}
	return s
}

func steps(t *Target, s State, in Sample, seconds float64) State {
	for range int(seconds / tick) {
		s = Step(t, s, in, tick, nil)
	}
	return s
}

func TestPressureWithoutTrafficShrinksAndRestoresScales(t *testing.T) {
	api := target(cpuSignal)
	var stray Sample
	stray.Counts[HeavyLane(Low)].Admitted = 1
	s := steps(api, Step(api, NewState(), stray, tick, nil), reading(cpuSignal, 1), 6)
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
	testkit.Equal(t, "without a reading", steps(api, NewState(), Sample{}, 60).Scales[Normal], 1)
	testkit.Equal(t, "near the threshold", steps(api, NewState(), reading(cpuSignal, 0.78), 60).Scales[Normal], 1)
	grown := steps(api, NewState(), reading(cpuSignal, 0.2), 60)
	testkit.Equal(t, "with room", grown.Scales[Normal], 2)
	testkit.Equal(t, "once the signal is gone", steps(api, grown, Sample{}, 60).Scales[Normal], 1)
}

func TestSparseReadingsStillCount(t *testing.T) {
	api, s := target(cpuSignal), NewState()
	for range 5 {
		s = steps(api, Step(api, s, reading(cpuSignal, 1), tick, nil), Sample{}, 10)
	}
	testkit.Equal(t, "scale", s.Scales[Normal], 0.1)
}

func TestALoweredThresholdMovesTheSetpoint(t *testing.T) {
	lowered := cpuSignal
	lowered.Threshold = 0.5
	tr := steps(target(lowered), steps(target(cpuSignal), NewState(), reading(cpuSignal, 0.7), 60), reading(cpuSignal, 0.7), 1).Tracks["cpu"]
	testkit.Between(t, "setpoint", tr.Rest.setpoint(lowered), 0, lowered.Threshold)
}

func TestALongStaleSignalLeavesTheStateStorable(t *testing.T) {
	api, busy := target(cpuSignal, latency), reading(cpuSignal, 1)
	busy.Counts[HeavyLane(Normal)].Admitted = 100
	both := reading(latency, 1)
	both.Merge(busy)
	api.Signals[0].KeepCuts = true
	s := steps(api, steps(api, NewState(), both, 5), busy, 2*3600)
	_, ok := Decode(s.Encode(), api, &s)
	testkit.Equal(t, "stored after two hours", ok, true)
}

func TestASpikeChangesNothing(t *testing.T) {
	for _, sig := range []Signal{cpuSignal, latency, {Name: "memory", Kind: Memory, Threshold: 0.9}} {
		api, s := target(sig), NewState()
		for i := range 200 {
			in := reading(sig, sig.Threshold/2)
			if i%10 >= 8 {
				in = reading(sig, 1)
			}
			in.Counts[HeavyLane(Normal)].Admitted = 100
			s = Step(api, s, in, tick, nil)
			if s.Phase != Healthy {
				t.Fatalf("%s: %s at step %d", sig.Name, s.Phase, i)
			}
		}
	}
}

func TestAPinOverrulesTheLaw(t *testing.T) {
	api, in := target(cpuSignal), reading(cpuSignal, 1)
	in.Counts[HeavyLane(Normal)].Admitted = 100
	cut := steps(api, NewState(), in, 5)
	for _, shed := range []bool{false, true} {
		s := Step(api, cut, in, tick, &Pin{Scale: 0.7, Shed: shed})
		testkit.Equal(t, "scales", s.Scales, [Priorities]float64{0.7, 0.7, 0.7})
		testkit.Equal(t, "has a budget", s.Budget > 0, shed)
	}
}

func TestEveryPriorityKeepsAFloor(t *testing.T) {
	s := State{Decision: Decision{Budget: 1000}}
	for p := range Priorities {
		s.Rates[HeavyLane(p)].Shed = 5000
	}
	s.share(&Sample{})
	testkit.Equal(t, "high", s.Shares[HeavyLane(High)], 960)
	testkit.Equal(t, "normal", s.Shares[HeavyLane(Normal)], 20)
	testkit.Equal(t, "low", s.Shares[HeavyLane(Low)], 20)
}

func TestTheStepIsPureAndStaysInRangeOnAnyInput(t *testing.T) {
	signals := []Signal{
		cpuSignal, latency, {Name: "memory", Kind: Memory, Threshold: 0.9}, {Name: "errors", Kind: Errors, Threshold: 0.1},
		{Name: "queue", Kind: Custom, Threshold: 10, Lag: 15 * time.Second},
	}
	for seed := range uint64(20) {
		r, api, s := rand.New(rand.NewPCG(seed, 0)), target(signals...), NewState()
		wild := func() float64 { return []float64{0, 0, 1e-9, r.Float64(), 1, 1e3 * r.Float64(), 1e15}[r.IntN(7)] }
		var in Sample
		for i := range 400 {
			if i%(1+int(seed)) == 0 { // held for a while, so that overloads are confirmed
				in = Sample{Readings: map[string]Reading{}}
				for _, sig := range signals[:r.IntN(len(signals)+1)] {
					in.Merge(reading(sig, wild()))
				}
				if r.IntN(2) == 0 {
					in.Readings["latency"] = answered(1+r.IntN(30), wild())
					in.Surge = Surge{wild(), wild() * float64(r.IntN(2))}
				}
				in.Counts[r.IntN(Lanes)] = Flow{wild(), wild(), wild()}
				in.Usage[r.IntN(int(Priorities))] = Usage{wild(), wild()}
			}
			before := s.Encode()
			next := Step(api, s, in, tick, nil)
			if i > 0 && before != s.Encode() {
				t.Fatalf("seed %d, step %d changed its input", seed, i)
			}
			stored, ok := Decode(next.Encode(), api, &next) // fails on NaN and infinity
			if !ok || stored.Encode() != next.Encode() || len(next.Ledger) > ledgerPoints {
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

	levels := reading(cpuSignal, 0.2)
	levels.Merge(reading(cpuSignal, 0.8))
	mean, _ := levels.Readings["cpu"].Value(cpuSignal)
	most, _ := levels.Readings["cpu"].Value(Signal{Kind: Memory})
	_, known := Reading{}.Value(cpuSignal)
	testkit.Equal(t, "CPU", mean, 0.5)
	testkit.Equal(t, "memory", most, 0.8)
	testkit.Equal(t, "nothing seen is known", known, false)
}

func TestASampleCountsForItsRequestsButIsNoMoreEvidence(t *testing.T) {
	var r Reading
	r.AddLatencies([]float64{0.01, 0.01}, 990)
	r.AddLatency(0.5)
	p95, _ := r.Value(latency)
	testkit.Between(t, "p95", p95, 0.0098, 0.0102)
	testkit.Equal(t, "requests observed", r.window(0).observed(), 3)
}

func TestTheLawImportsNoIO(t *testing.T) {
	pkg, err := build.ImportDir(".", 0)
	testkit.OK(t, err)
	for _, path := range pkg.Imports {
		testkit.Equal(t, path+" is allowed", slices.Contains([]string{"encoding/json", "fmt", "maps", "math", "slices", "time"}, path), true)
	}
}
