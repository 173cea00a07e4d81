package law

import (
	"fmt"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

var (
	cpuSignal    = Signal{Name: "cpu", Kind: CPU, Threshold: 0.8}
	memorySignal = Signal{Name: "memory", Kind: Memory, Threshold: 0.9}
	errorsSignal = Signal{Name: "errors", Kind: Errors, Threshold: 0.1}
	queueSignal  = Signal{Name: "queue", Kind: Custom, Threshold: 100}
)

func TestTheRateThatASignalAsksFor(t *testing.T) {
	for name, c := range map[string]struct {
		Signal
		value, slope, low, high float64
	}{
		"CPU at its setpoint":        {cpuSignal, 0.76, 0, 100, 100},
		"CPU over it":                {cpuSignal, 0.95, 0, 80, 96},
		"CPU that is saturated":      {cpuSignal, 1, 0, 50, 50},
		"errors over their setpoint": {errorsSignal, 0.5, 0, 52, 90},
		"a queue at its setpoint":    {queueSignal, 60, 0, 100, 100},
		"a queue that is growing":    {queueSignal, 60, 20, 20, 90},
		"a queue that is draining":   {queueSignal, 60, -20, 110, 200},
	} {
		b := budget{Admitted: 100, Capacity: 100}
		rate := b.model(&signalStep{Signal: c.Signal, target: target(), value: c.value, slope: c.slope, since: tick})
		testkit.Between(t, name, rate, c.low-tolerance, c.high+tolerance)
	}
}

func TestTheThresholdOverABaseline(t *testing.T) {
	for _, c := range []struct {
		Signal
		baseline, want float64
	}{{queueSignal, 10, 100}, {queueSignal, 300, 400}, {errorsSignal, 0.5, 0.55}, {memorySignal, 0.92, 0.96}} {
		near(t, fmt.Sprint(c.Name, " over ", c.baseline), (&budget{Baseline: c.baseline}).threshold(c.Signal), c.want)
	}
}

func TestWhetherACutHelpsASignal(t *testing.T) {
	for name, c := range map[string]struct {
		Signal
		start, eachSecond float64 // whatever is admitted
		want              Phase
	}{
		"a CPU that stays full":       {cpuSignal, 1, 0, Degraded},
		"errors that stay":            {errorsSignal, 0.3, 0, Degraded},
		"errors in nearly everything": {errorsSignal, 0.95, 0, AtFloor},
		"memory that stays":           {memorySignal, 0.95, 0, Degraded},
		"memory that drains slowly":   {memorySignal, 0.99, -0.001, Limiting},
		"a queue that drains slowly":  {queueSignal, 10000, -10, AtFloor},
	} {
		api, s := target(c.Signal), NewState()
		for i := range 240 {
			in := serving(s, 0)
			in.Readings = reading(c.Signal, c.Threshold/2).Readings
			if seconds := float64(i-80) * tick; seconds >= 0 {
				in.Readings = reading(c.Signal, c.start+c.eachSecond*seconds).Readings
			}
			s = Step(api, s, in, nil)
		}
		testkit.Equal(t, name, s.Phase, c.want)
	}
}

func TestASignalsBaselineEndsJustUnderTheThreshold(t *testing.T) {
	api, s := target(memorySignal), NewState()
	for _, step := range []struct {
		used float64
		want Phase
	}{{0.87, Healthy}, {0.92, Degraded}, {0.87, Healthy}} {
		for range 240 {
			in := serving(s, 0)
			in.Readings = reading(memorySignal, step.used).Readings
			s = Step(api, s, in, nil)
		}
		testkit.Equal(t, fmt.Sprint("a minute at ", step.used), s.Phase, step.want)
	}
}

func TestSplit(t *testing.T) {
	high, normal, low := HeavyClass(High), HeavyClass(Normal), HeavyClass(Low)
	for name, c := range map[string]struct {
		budget, reserve float64
		demand, want    [3]float64
	}{
		"every priority keeps a floor":       {1000, 0, [3]float64{5000, 5000, 5000}, [3]float64{960, 20, 20}},
		"a class may take all that is left":  {1000, 0, [3]float64{100, 5000, 0}, [3]float64{980, 900, 20}},
		"the reserve serves a small class":   {10, 700, [3]float64{100, 0, 5000}, [3]float64{700, 600, 0.2}},
		"but not the class that is to blame": {10, 700, [3]float64{5000, 0, 0}, [3]float64{10, 0.2, 0.2}},
	} {
		var rates Flows
		rates[high].Shed, rates[normal].Shed, rates[low].Shed = c.demand[0], c.demand[1], c.demand[2]
		shares := Split(c.budget, c.reserve, &rates)
		for i, class := range []int{high, normal, low} {
			near(t, fmt.Sprint(name, ": ", Priority(i)), shares[class], c.want[i])
		}
	}
}
