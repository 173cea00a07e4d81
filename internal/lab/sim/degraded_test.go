package sim

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A degradation keeps a signal over its threshold although the service has spare capacity, so no cut helps.
type degradation struct {
	signals   string
	phase     Phase
	fromStart bool // the controller never sees the service healthy
}

// degradations returns the cases for a latency threshold.
func degradations(threshold time.Duration) map[string]degradation {
	slow := latency(threshold.String())
	failing := slow + "errors = { threshold = 10 }"
	return map[string]degradation{
		"all wait one threshold":           {slow, Phase{Wait: threshold}, false},
		"all wait two thresholds":          {slow, Phase{Wait: 2 * threshold}, false},
		"all wait four thresholds":         {slow, Phase{Wait: 4 * threshold}, false},
		"a tenth wait three thresholds":    {slow, Phase{Wait: 3 * threshold, WaitShare: 0.1}, true},
		"a fifth wait eight thresholds":    {slow, Phase{Wait: 8 * threshold, WaitShare: 0.2}, true},
		"half wait two thresholds":         {slow, Phase{Wait: 2 * threshold, WaitShare: 0.5}, true},
		"a fifth fail":                     {failing, Phase{FailShare: 0.2}, false},
		"half fail":                        {failing, Phase{FailShare: 0.5}, false},
		"a neighbour takes all idle CPU":   {slow + "cpu = { threshold = 80 }", Phase{Neighbour: 1}, false},
		"a neighbour takes 60% of the CPU": {slow + "cpu = { threshold = 80 }", Phase{Neighbour: 0.6}, false},
		"memory stays at 95%":              {slow + "memory = { threshold = 90 }", Phase{Memory: 0.95}, false},
	}
}

func (d degradation) at(load float64, length time.Duration) Phase {
	d.phase.Load, d.phase.Length, d.phase.Capacity = load, length, 1
	return d.phase
}

// before returns the healthy phase that comes first. It is empty if the service is degraded from the start.
func (d degradation) before(load float64, length time.Duration) Phase {
	if d.fromStart {
		return d.at(load, 0)
	}
	return Phase{Load: load, Length: length, Capacity: 1}
}

func phaseAt(r Result, seconds float64) controller.Phase {
	return r.Series[int(seconds/pointEvery)-1].Phase
}

// recovery is how well the controller undoes a cut that does not help. The first three are shares of requests admitted.
type recovery struct {
	firstMinute, afterTenSeconds, secondMinute float64 // afterTenSeconds is the rest of the first minute
	goodput                                    float64 // in the overload that follows
}

var recoveryTarget = recovery{firstMinute: 0.85, afterTenSeconds: 0.95, secondMinute: 0.98, goodput: 0.90}

// shortfalls are the cases that miss recoveryTarget, by a part of their test's name, with the lower
// figures that they must still reach. A figure that is left out is recoveryTarget's.
var shortfalls = map[string]recovery{
	// It takes many requests to measure the mean of such mixed latencies, so the probe is long.
	"Undone/a_fifth_wait_eight": {firstMinute: 0.75, afterTenSeconds: 0.78},
	"second/a_fifth_wait_eight": {firstMinute: 0.70, afterTenSeconds: 0.76},
	"Undone/half_wait_two":      {afterTenSeconds: 0.92, goodput: 0.80},
	// With so few requests the error rate is noisy, and that starts a second probe.
	"20_requests_a_second/a_fifth_fail": {firstMinute: 0.80, afterTenSeconds: 0.93, secondMinute: 0.95},
	"2_s_a_request/all_wait_four":       {firstMinute: 0.84},
	"2_ms_a_request/all_wait_four":      {goodput: 0.88},
}

// undoesTheCut degrades the service for two minutes at its ordinary load, and then for 20 s more at
// three times its capacity. Every length is multiplied by stretch, and the log gives the stretched times.
func undoesTheCut(t *testing.T, s Scenario, d degradation, stretch float64) {
	span := func(n float64) time.Duration { return seconds(n * stretch) }
	s.Settle, s.Phases = span(6), []Phase{
		d.before(ordinaryLoad, span(15)), d.at(ordinaryLoad, span(10)), d.at(ordinaryLoad, span(10)), d.at(ordinaryLoad, span(40)),
		d.at(ordinaryLoad, span(60)), d.at(3, span(20)),
	}
	got := recovery{firstMinute: math.Inf(1), afterTenSeconds: math.Inf(1), secondMinute: math.Inf(1)}
	got.goodput = worst(t, s, func(r Result) float64 {
		p := r.Phases
		got.firstMinute = min(got.firstMinute, admitted(p[1:4]...))
		got.afterTenSeconds = min(got.afterTenSeconds, admitted(p[2:4]...))
		got.secondMinute = min(got.secondMinute, admitted(p[4]))
		testkit.Equal(t, "phase", phaseAt(r, (s.Phases[0].Length+span(119)).Seconds()), controller.Degraded)
		return p[5].Goodput
	})
	var lower recovery
	for part, figures := range shortfalls {
		if strings.Contains(t.Name(), part) {
			lower = figures
		}
	}
	between := func(from, to float64) string {
		return fmt.Sprintf("admitted from %g to %g s", from*stretch, to*stretch)
	}
	atLeast(t, between(0, 60), got.firstMinute, cmp.Or(lower.firstMinute, recoveryTarget.firstMinute))
	atLeast(t, between(10, 60), got.afterTenSeconds, cmp.Or(lower.afterTenSeconds, recoveryTarget.afterTenSeconds))
	atLeast(t, between(60, 120), got.secondMinute, cmp.Or(lower.secondMinute, recoveryTarget.secondMinute))
	atLeast(t, fmt.Sprintf("goodput from %g s into the overload", 6*stretch), got.goodput, cmp.Or(lower.goodput, recoveryTarget.goodput))
}

func TestACutThatDoesNotHelpIsUndone(t *testing.T) {
	for name, d := range degradations(250 * ms) {
		eachVariant(t, name, scenario(t, d.signals, reporting(9), crowd), func(t *testing.T, s Scenario, _ variant) {
			undoesTheCut(t, s, d, 1)
		})
	}
}

func TestACutIsUndoneAtOtherTimeScales(t *testing.T) {
	for _, c := range []struct {
		name      string
		service   Service
		threshold time.Duration
		stretch   float64
	}{
		{"2 ms a request", Service{Workers: 2, Time: 2 * ms, Spread: 0.3}, 20 * ms, 1},
		{"2 s a request", Service{Workers: 50, Time: 2 * second, Spread: 0.3, ReportEvery: second}, 8 * second, 32},
		{"20 requests a second", Service{Workers: 12, Time: 200 * ms, Spread: 0.3}, 800 * ms, 4},
	} {
		for name, d := range degradations(c.threshold) {
			t.Run(c.name+"/"+name, func(t *testing.T) {
				t.Parallel()
				s := scenario(t, d.signals, c.service, crowd)
				s.Target.Interval = max(s.Target.Interval, c.service.Time)
				undoesTheCut(t, s, d, c.stretch)
			})
		}
	}
}

func TestAProbeEndsThoughATenthOfRequestsWait30Seconds(t *testing.T) {
	t.Parallel()
	slow := Phase{Length: 90 * second, Load: ordinaryLoad, Capacity: 1, Wait: 30 * second, WaitShare: 0.1}
	s := scenario(t, latency("250ms"), reporting(9), crowd, phases(slow))
	atLeast(t, "admitted in the first 90 s", worst(t, s, func(r Result) float64 { return admitted(r.Phases[0]) }), 0.70)
}

func TestCapacityThatFallsInAnOverloadIsNotTakenForADegradation(t *testing.T) {
	for name, loss := range map[string]Phase{
		"a third of the workers left": {Capacity: 1. / 3},
		"a tenth of the workers left": {Capacity: 0.1},
		"work takes 3 times as long":  {Capacity: 1, Slowdown: 3},
		// Work that took ten times as long would exceed the threshold without any queue, which is a degradation.
		"work takes 4 times as long": {Capacity: 1, Slowdown: 4},
	} {
		loss.Length, loss.Load = 50*second, 3
		for _, after := range []time.Duration{300 * ms, 2 * second, 15 * second} {
			s := scenario(t, latency("250ms"), reporting(10), crowd, phases(halfLoad, Phase{Length: after, Load: 3, Capacity: 1}, loss))
			s.Settle = 30 * second
			eachVariant(t, fmt.Sprintf("%s after %v", name, after), s, func(t *testing.T, s Scenario, _ variant) {
				want := 0.90
				if loss.Capacity == 0.1 && len(s.Daemons) > 1 {
					want = 0.80 // several daemons can send the one worker a burst, and that starts a probe
				}
				atLeast(t, "goodput from 30 s after the loss", worst(t, s, func(r Result) float64 {
					testkit.Equal(t, "ever degraded", everDegraded(r), false)
					return r.Phases[2].Goodput
				}), want)
			})
		}
	}
}
