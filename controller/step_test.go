package controller

import (
	"math"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/testkit"
)

const tick = 0.25

func target(signals ...Signal) *Target {
	return &Target{Name: "api", Interval: 250 * time.Millisecond, MinScale: 0.1, MaxScale: 1, MinBudget: 1, Signals: signals}
}

var (
	cpu     = Signal{Name: "cpu", Kind: CPU, Threshold: 0.8}
	latency = Signal{Name: "latency", Kind: Latency, Threshold: 0.2, Percentile: 95}
)

func level(sig Signal, value float64) sample {
	var r Reading
	r.AddLevel(value)
	return sample{Daemons: 1, Readings: map[string]Reading{sig.Name: r}}
}

func steps(t *Target, s state, in sample, seconds float64) state {
	for range int(seconds / tick) {
		s = step(t, s, in, tick, nil)
	}
	return s
}

func TestPressureWithoutTrafficShrinksAndRestoresScales(t *testing.T) {
	api := target(cpu)
	var stray sample
	stray.Counts[heavyLane(Low)].Admitted = 1
	s := steps(api, step(api, newState(), stray, tick, nil), level(cpu, 1), 6)
	for p := range priorities {
		testkit.Between(t, p.String()+" scale after 6 s", s.Scales[p], 0.1, 0.6)
	}
	s = steps(api, s, level(cpu, 1), 10)
	testkit.Equal(t, "phase", s.Phase, AtFloor)
	testkit.Equal(t, "cause", s.Cause, "cpu")
	testkit.Equal(t, "budget, with nothing to cut", s.Budget, 0)
	s = steps(api, s, level(cpu, 0.2), 10)
	testkit.Equal(t, "scales once it has passed", s.Scales, newState().Scales)
	testkit.Equal(t, "phase", s.Phase, Healthy)
}

func TestScalesPassOneOnlyOnEvidence(t *testing.T) {
	api := target(cpu)
	api.MaxScale = 2
	testkit.Equal(t, "without a reading", steps(api, newState(), sample{}, 60).Scales[Normal], 1)
	testkit.Equal(t, "near the threshold", steps(api, newState(), level(cpu, 0.78), 60).Scales[Normal], 1)
	grown := steps(api, newState(), level(cpu, 0.2), 60)
	testkit.Equal(t, "with room", grown.Scales[Normal], 2)
	testkit.Equal(t, "once the signal is gone", steps(api, grown, sample{}, 60).Scales[Normal], 1)
}

func TestSparseReadingsStillCount(t *testing.T) {
	api, s := target(cpu), newState()
	for range 5 {
		s = steps(api, step(api, s, level(cpu, 1), tick, nil), sample{}, 10)
	}
	testkit.Equal(t, "scale", s.Scales[Normal], 0.1)
}

func TestALoweredThresholdMovesTheSetpoint(t *testing.T) {
	lowered := cpu
	lowered.Threshold = 0.5
	tr := steps(target(lowered), steps(target(cpu), newState(), level(cpu, 0.7), 60), level(cpu, 0.7), 1).Tracks["cpu"]
	testkit.Between(t, "setpoint", tr.setpoint(lowered), 0, lowered.Threshold)
}

func TestALongStaleSignalLeavesTheStateStorable(t *testing.T) {
	api, busy := target(cpu, latency), level(cpu, 1)
	busy.Counts[heavyLane(Normal)].Admitted = 100
	both := level(latency, 1)
	both.merge(busy)
	s := steps(api, steps(api, newState(), both, 5), busy, 2*3600)
	_, ok := decode[state](encode(&s))
	testkit.Equal(t, "stored after two hours", ok, true)
}

func TestASpikeChangesNothing(t *testing.T) {
	for _, sig := range []Signal{cpu, latency, {Name: "memory", Kind: Memory, Threshold: 0.9}} {
		api, s := target(sig), newState()
		for i := range 200 {
			in := level(sig, sig.Threshold/2)
			if i%10 >= 8 {
				in = level(sig, 1)
			}
			in.Counts[heavyLane(Normal)].Admitted = 100
			if s = step(api, s, in, tick, nil); s.Phase != Healthy {
				t.Fatalf("%s: %s at step %d", sig.Name, s.Phase, i)
			}
		}
	}
}

func TestAPinOverrulesTheLaw(t *testing.T) {
	api, in := target(cpu), level(cpu, 1)
	in.Counts[heavyLane(Normal)].Admitted = 100
	cut := steps(api, newState(), in, 5)
	for _, shed := range []bool{false, true} {
		s := step(api, cut, in, tick, &Pin{Scale: 0.7, Shed: shed})
		testkit.Equal(t, "scales", s.Scales, [priorities]float64{0.7, 0.7, 0.7})
		testkit.Equal(t, "has a budget", s.Budget > 0, shed)
	}
}

func TestEveryPriorityKeepsAFloor(t *testing.T) {
	s := state{Budget: 1000}
	for p := range priorities {
		s.Rates[heavyLane(p)].Shed = 5000
	}
	s.share(&sample{})
	testkit.Equal(t, "high", s.Shares[heavyLane(High)], 960)
	testkit.Equal(t, "normal", s.Shares[heavyLane(Normal)], 20)
	testkit.Equal(t, "low", s.Shares[heavyLane(Low)], 20)
}

func TestTheStepIsPureAndStaysInRangeOnAnyInput(t *testing.T) {
	signals := []Signal{
		cpu, latency, {Name: "memory", Kind: Memory, Threshold: 0.9}, {Name: "errors", Kind: Errors, Threshold: 0.1},
		{Name: "queue", Kind: Custom, Threshold: 10, Lag: 15 * time.Second},
	}
	for seed := range uint64(20) {
		r, api, s := rand.New(rand.NewPCG(seed, 0)), target(signals...), newState()
		wild := func() float64 { return []float64{0, 0, 1e-9, r.Float64(), 1, 1e3 * r.Float64(), 1e15}[r.IntN(7)] }
		var in sample
		for i := range 400 {
			if i%(1+int(seed)) == 0 { // held for a while, so that overloads are confirmed
				in = sample{Readings: map[string]Reading{}}
				for _, sig := range signals[:r.IntN(len(signals)+1)] {
					in.merge(level(sig, wild()))
				}
				in.Counts[r.IntN(lanes)] = flow{wild(), wild(), wild()}
				in.Usage[r.IntN(int(priorities))] = usage{wild(), wild()}
			}
			before := s.clone()
			next := step(api, s, in, tick, nil)
			if i > 0 && !reflect.DeepEqual(before, s) {
				t.Fatalf("seed %d, step %d changed its input", seed, i)
			}
			stored, ok := decode[state](encode(&next)) // fails on NaN and infinity
			if !ok || !reflect.DeepEqual(stored, next) || len(next.Ledger) > ledgerPoints {
				t.Fatalf("seed %d, step %d cannot be stored: %+v", seed, i, next)
			}
			testkit.Between(t, "scale", next.Scales[i%3], 0.1, 1)
			if s = next; s.Budget != 0 {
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
	busy.merge(quiet)
	p95, _ := busy.Value(latency)
	p90, _ := busy.Value(Signal{Kind: Latency, Percentile: 90})
	testkit.Between(t, "p95", p95, 0.49, 0.51)
	testkit.Between(t, "p90", p90, 0.0098, 0.0102)

	levels := level(cpu, 0.2)
	levels.merge(level(cpu, 0.8))
	mean, _ := levels.Readings["cpu"].Value(cpu)
	most, _ := levels.Readings["cpu"].Value(Signal{Kind: Memory})
	_, known := Reading{}.Value(cpu)
	testkit.Equal(t, "CPU", mean, 0.5)
	testkit.Equal(t, "memory", most, 0.8)
	testkit.Equal(t, "nothing seen is known", known, false)
}
