package sim

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A variant changes how a service reports, who calls it, or through how many daemons.
type variant struct {
	name   string
	change func(*Scenario)
	// late is set where the controller may learn of a surge one report later.
	late bool
}

func costing(cost int64) func(*Scenario) {
	return func(s *Scenario) {
		s.Groups = slices.Clone(s.Groups)
		for i := range s.Groups {
			s.Groups[i].Cost = cost
		}
	}
}

var variants = []variant{
	{name: "one daemon", change: func(*Scenario) {}},
	{name: "reports without tags", change: func(s *Scenario) { s.Service.Reporter = Untagged }},
	{name: "a cost of 25", change: costing(25)},
	{name: "sampled reports", change: func(s *Scenario) { s.Service.ReportMost = 8 }},
	{name: "a tenth of reports lost", change: func(s *Scenario) { s.Service.ReportLoss = 0.1 }, late: true},
	{name: "three uneven daemons", change: fleet, late: true},
	{name: "three even daemons", change: func(s *Scenario) { s.Daemons = []float64{1, 1, 1} }, late: true},
}

// eachVariant runs a test for each variant, side by side.
func eachVariant(t *testing.T, name string, s Scenario, test func(*testing.T, Scenario, variant)) {
	for _, v := range variants {
		t.Run(name+"/"+v.name, func(t *testing.T) {
			t.Parallel()
			s := s
			v.change(&s)
			test(t, s, v)
		})
	}
}

// worst returns the lowest value of a figure over the seeds. Each seed lengthens the first phase
// by 37 ms more, so that the next phase begins at a different point between two reports or steps.
func worst(t *testing.T, s Scenario, figure func(Result) float64) float64 {
	t.Helper()
	least := math.Inf(1)
	s.Phases = slices.Clone(s.Phases)
	for s.Seed = range *seeds {
		s.Phases[0].Length += 37 * ms
		r, err := Run(t.Context(), s, Adaptive)
		testkit.OK(t, err)
		least = min(least, figure(r))
	}
	return least
}

func atLeast(t *testing.T, what string, got, want float64) {
	t.Helper()
	t.Logf("%s: %.3f", what, got)
	testkit.Between(t, what, got, want, math.Inf(1))
}

// reporting is a service of 30 ms a request that reports every 100 ms.
func reporting(workers int) Service {
	return Service{Workers: workers, Time: 30 * ms, Spread: 0.3, ReportEvery: 100 * ms}
}

var halfLoad = Phase{Length: 10 * second, Load: 0.5, Capacity: 1}

func TestGoodputFromTheFirstMomentOfASurge(t *testing.T) {
	wave, trough := Phase{Length: 3 * second, Load: 4, Capacity: 1}, halfLoad
	var waves []Phase
	for _, gap := range []time.Duration{2 * second, 3 * second, 5 * second, 8 * second, 0} {
		trough.Length = gap
		waves = append(waves, wave, trough)
	}
	for _, c := range []struct {
		name, figure string
		phases       []Phase
		want         float64
		late         float64 // what a late variant must reach
	}{
		{"threefold", "goodput in the first 10 s", []Phase{{Length: Opening, Load: 3, Capacity: 1}}, 0.90, 0.80},
		{"tenfold", "goodput in the first 10 s", []Phase{{Length: Opening, Load: 10, Capacity: 1}}, 0.80, 0.70},
		{"waves", "mean goodput of five waves", waves[:len(waves)-1], 0.77, 0.75},
	} {
		for _, workers := range []int{4, 15} {
			s := scenario(t, latency("250ms"), reporting(workers), crowd, phases(append([]Phase{halfLoad}, c.phases...)...))
			eachVariant(t, fmt.Sprint(c.name, "/", workers, " workers"), s, func(t *testing.T, s Scenario, v variant) {
				want := c.want
				if v.late {
					want = c.late
				}
				atLeast(t, c.figure, worst(t, s, func(r Result) (mean float64) {
					for i := 1; i < len(r.Phases); i += 2 {
						mean += r.Phases[i].Opening / float64(len(r.Phases)/2)
					}
					return mean
				}), want)
			})
		}
	}
}

func sum(counts []int) (total int) {
	for _, n := range counts {
		total += n
	}
	return total
}

func admitted(phases ...PhaseResult) float64 {
	var denied, offered int
	for _, p := range phases {
		denied, offered = denied+sum(p.Denied), offered+sum(p.Offered)
	}
	return 1 - float64(denied)/float64(offered)
}

func TestATenfoldSurgeWithinCapacityIsAdmitted(t *testing.T) {
	tailed := reporting(40)
	tailed.Spread = 0.8
	uncounted := reporting(40)
	uncounted.ReportMost, uncounted.Uncounted = 8, true
	for name, service := range map[string]Service{"a short tail": reporting(40), "a long tail": tailed, "samples without a count": uncounted} {
		s := scenario(t, latency("250ms"), service, crowd, phases(Phase{Length: 10 * second, Load: 0.07, Capacity: 1}, Phase{Length: Opening, Load: 0.7, Capacity: 1}))
		eachVariant(t, name, s, func(t *testing.T, s Scenario, _ variant) {
			atLeast(t, "admitted in the first 10 s", worst(t, s, func(r Result) float64 { return admitted(r.Phases[1]) }), 0.94)
		})
	}
}

func TestPausesOf300MillisecondsDenyNothing(t *testing.T) {
	paused := Phase{Length: time.Minute, Load: 0.5, Capacity: 1, Pause: 300 * ms, PauseEvery: 3130 * ms}
	for _, workers := range []int{2, 4, 15} {
		eachVariant(t, fmt.Sprint(workers, " workers"), scenario(t, latency("250ms"), reporting(workers), crowd, phases(paused)), func(t *testing.T, s Scenario, _ variant) {
			atLeast(t, "admitted", worst(t, s, func(r Result) float64 { return admitted(r.Phases[0]) }), 1)
		})
	}
}
