package law

import (
	"fmt"
	"slices"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// degraded returns the state of a service that has gone from 30 to 300 ms, whatever its load.
func degraded(api *Target) State { return serve(api, serve(api, NewState(), 0.03, 10), 0.3, 10) }

func TestASlowDayGoesThroughTheStages(t *testing.T) {
	api := target(latency)
	s := serve(api, NewState(), 0.03, 10)
	var stages []Stage
	for range 40 {
		s = serve(api, s, 0.3, tick)
		stages = append(stages, s.Tracks["latency"].Stage)
	}
	testkit.Equal(t, "stages", fmt.Sprintf("%q", slices.Compact(stages)), `["" "holding" "testing" ""]`)
	testkit.Equal(t, "decision", s.Decision, Decision{Scales: Untouched().Scales, Phase: Degraded})
	testkit.Equal(t, "cause", s.Cause, "latency")
	testkit.Equal(t, "phase once it is fast again", serve(api, s, 0.03, 2).Phase, Healthy)
}

func TestAnExcuseEndsWithTheSettingsThatItWasMadeUnder(t *testing.T) {
	for name, change := range map[string]func(*Target){
		"another threshold": func(t *Target) { t.Signals[0].Threshold = 0.1 },
		"keeping cuts":      func(t *Target) { t.Signals[0].KeepCuts = true },
	} {
		api := target(latency)
		s := degraded(api)
		change(api)
		testkit.Equal(t, name, serve(api, s, 0.3, 1).Phase, Limiting)
	}
}

func TestAnExcuseOutlastsALullButNotALongSilence(t *testing.T) {
	api := target(latency)
	s := degraded(api)
	testkit.Equal(t, "while it is unknown", steps(api, s, Sample{}, 60).Phase, Healthy)
	testkit.Equal(t, "after a minute", serve(api, steps(api, s, Sample{}, 60), 0.3, 1.5).Phase, Degraded)
	testkit.Equal(t, "after an hour", serve(api, steps(api, s, Sample{}, 3600), 0.3, 1.5).Phase, Limiting)
}

func TestTimeoutsAreNeverExcused(t *testing.T) {
	api := target(latency)
	s := serve(api, NewState(), 0.03, 10)
	for range 240 {
		in := serving(s, 1)
		r := in.Readings["latency"]
		r.Failed = r.Requests
		in.Readings["latency"] = r
		s = Step(api, s, in, tick, nil)
	}
	testkit.Equal(t, "phase", s.Phase, AtFloor)
}

func TestAnObservedTargetIsNeverCut(t *testing.T) {
	api := target(latency)
	api.Observe, api.MaxScale = true, 2
	s := serve(api, NewState(), 0.03, 30)
	testkit.Equal(t, "with room", s.Decision, Untouched())
	s = serve(api, s, 0.3, 20)
	testkit.Equal(t, "over its threshold", s.Decision, Untouched())
	testkit.Equal(t, "the phase that would be", s.Intended().Phase, Limiting)
	testkit.Between(t, "the budget that would be", s.Intended().Budget, 10, 90)
	testkit.Equal(t, "a pin still holds", Step(api, s, Sample{}, tick, &Pin{Scale: 0.5, Shed: true}).Decision, Decision{Scales: [Priorities]float64{0.5, 0.5, 0.5}, Phase: Pinned})

	api.Observe = false
	testkit.Between(t, "the budget once it is enforced", serve(api, s, 0.3, tick).Budget, 10, 90)
	testkit.Equal(t, "and later", serve(api, s, 0.3, 10).Phase, Degraded)
}

func TestTheUsualLevelHardlyMovesInAnIncident(t *testing.T) {
	api := target(latency)
	api.Observe = true
	fresh := NewState()
	testkit.Equal(t, "known at the start", fresh.Standing(api, latency).HasUsual, false)
	s := serve(api, serve(api, fresh, 0.03, 600), 5, 30)
	testkit.Between(t, "usual", s.Standing(api, latency).Usual, 0.029, 0.032)
	testkit.Equal(t, "suggested", s.Standing(api, latency).Suggested, 0.12)

	s = serve(api, fresh, 0.5, 10)
	testkit.Equal(t, "suggested where the threshold is far too low", s.Standing(api, latency).Suggested, 2)
	testkit.Equal(t, "for a busy CPU", suggest(CPU, 0.7), 0.85)
	testkit.Equal(t, "without errors", suggest(Errors, 0), 0.05)
	testkit.Equal(t, "for an empty queue", suggest(Custom, 0), 0)
}

func TestAPinnedFloodDoesNotBecomeUsual(t *testing.T) {
	api := target(latency)
	s := serve(api, NewState(), 0.03, 120)
	flood := serving(s, 3)
	flood.Counts[HeavyLane(Normal)].Admitted *= 40
	for range 80 {
		s = Step(api, s, flood, tick, &Pin{Scale: 1})
	}
	testkit.Between(t, "usual", Step(api, s, flood, tick, nil).Usual, 90, 200)
}

func TestNoTrialOutlastsALatencyThatStaysOver(t *testing.T) {
	kept := latency
	kept.KeepCuts = true
	api := target(cpuSignal, kept)
	s := serve(api, NewState(), 0.03, 120)
	for i := range 240 {
		seconds := 0.5
		if i < 10 { // until the CPU's trial has begun
			seconds = 0.03
		}
		in := serving(s, seconds)
		in.Merge(reading(cpuSignal, 1))
		s = Step(api, s, in, tick, nil)
		if i == 10 {
			testkit.Equal(t, "stage at first", s.Tracks["cpu"].Stage, Testing)
		}
	}
	testkit.Equal(t, "stage", s.Tracks["cpu"].Stage, Holding)
	testkit.Between(t, "budget", s.Budget, 9, 11)
}

func TestAnExcuseEndsJustUnderTheThresholdToo(t *testing.T) {
	memory := Signal{Name: "memory", Kind: Memory, Threshold: 0.9}
	api, s := target(memory), NewState()
	for _, step := range []struct {
		used float64
		want Phase
	}{{0.87, Healthy}, {0.92, Degraded}, {0.87, Healthy}} {
		for range 240 {
			in := serving(s, 0)
			in.Merge(reading(memory, step.used))
			s = Step(api, s, in, tick, nil)
		}
		testkit.Equal(t, fmt.Sprint("a minute at ", step.used), s.Phase, step.want)
	}
}
