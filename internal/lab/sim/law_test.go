package sim

import (
	"flag"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const (
	ms     = time.Millisecond
	second = time.Second
)

var seeds = flag.Uint64("seeds", 1, "how many seeds each simulation is run with; make simulations uses ten")

var (
	// The usual service: 500 requests a second, with an idle p95 of 31 ms.
	usual = Service{Workers: 10, Time: 20 * ms, Spread: 0.3}

	heavy    = []Group{{Policy: "normal", Keys: 50, Steady: 0.1}, {Policy: "normal", Keys: 5, Surge: 1}}
	crowd    = []Group{{Policy: "normal", Surge: 1}}
	priority = []Group{{Policy: "high", Keys: 20, Steady: 0.3}, {Policy: "low", Surge: 1}}
	uneven   = []float64{0.7, 0.2, 0.1}
)

func latency(threshold string) string {
	return fmt.Sprintf("latency = { threshold = %q }\n", threshold)
}

// scenario returns a scenario with the default tuning. Each key's limit is the service's whole
// capacity, so the limits alone protect nothing.
func scenario(t *testing.T, signals string, service Service, groups []Group, changes ...func(*Scenario)) Scenario {
	t.Helper()
	text := "[targets.api]\n" + signals + "\n"
	for _, p := range []string{"high", "normal", "low"} {
		text += fmt.Sprintf("[policies.%s]\ntarget = 'api'\npriority = %[1]q\nlimits = [{ rate = '%.0f/s' }]\n", p, service.Capacity())
	}
	c, err := config.Parse("test", []byte(text), config.Overrides{})
	testkit.OK(t, err)
	s := Scenario{Target: c.Targets[0], Policies: c.Policies, Service: service, Groups: groups, Phases: Overload(3, 30*second), Settle: 6 * second}
	for _, change := range changes {
		change(&s)
	}
	return s
}

func phases(p ...Phase) func(*Scenario) { return func(s *Scenario) { s.Phases = p } }
func fleet(s *Scenario)                 { s.Daemons = uneven }

func keepCuts(s *Scenario) {
	for i := range s.Target.Signals {
		s.Target.Signals[i].KeepCuts = true
	}
}

// phasesOf sets the length of the standard phases, and how much of each is not measured.
func phasesOf(length, settle time.Duration) func(*Scenario) {
	return func(s *Scenario) { s.Phases, s.Settle = Overload(3, length), settle }
}

func each(t *testing.T, s Scenario, seeds uint64, check func(Result)) {
	t.Helper()
	for s.Seed = range seeds {
		r, err := Run(t.Context(), s, Adaptive)
		testkit.OK(t, err)
		check(r)
	}
}

// meetsTargets checks goodput, latency and fairness in every overloaded phase, and logs the worst of each.
func meetsTargets(t *testing.T, s Scenario, seeds uint64) {
	t.Helper()
	_, threshold, _ := s.Goal()
	goodput, latency, served := math.Inf(1), 0.0, 1.0
	each(t, s, seeds, func(r Result) {
		for i, p := range r.Phases {
			if s.Phases[i].Load < 1 {
				continue
			}
			goodput, latency = min(goodput, p.Goodput), max(latency, p.Latency/threshold)
			if s.Groups[0].Steady > 0 {
				served = min(served, p.Served[0])
			}
		}
	})
	figures := fmt.Sprintf("from %v into each phase: goodput %.3f, p95 %.2f of the threshold", s.Settle, goodput, latency)
	if s.Groups[0].Steady > 0 {
		figures += fmt.Sprintf(", light keys or high priority served %.1f%%", 100*served)
	}
	t.Log(figures)
	testkit.Between(t, "goodput", goodput, 0.90, 1.05)
	testkit.Between(t, "latency over threshold", latency, 0, 1.25)
	least := 0.99
	if slices.ContainsFunc(s.Phases, func(p Phase) bool { return p.NoRedis }) {
		least = 0.95 // without Redis the daemons compete for the service, and one with little traffic may get too little
	} else if s.Groups[0].Path != "" {
		least = 0.98 // the high-priority route is probed together with the other route
	}
	testkit.Between(t, "light keys or high priority served", served, least, 1)
}

func TestOverloadTargets(t *testing.T) {
	probe := "latency = { source = 'probe', url = 'http://service', threshold = '100ms' }"
	retrying := slices.Clone(heavy)
	retrying[1].Retries = 4
	sticky := slices.Clone(heavy)
	sticky[0].Sticky = true
	apart := slices.Clone(priority)
	apart[0].Path, apart[1].Path = "checkout", "browse"
	for name, s := range map[string]Scenario{
		"priorities on two routes":                scenario(t, latency("100ms"), usual, apart),
		"three daemons, priorities on two routes": scenario(t, latency("100ms"), usual, apart, fleet),
		"heavy keys":                              scenario(t, latency("100ms"), usual, heavy),
		"a crowd":                                 scenario(t, latency("100ms"), usual, crowd),
		"priorities":                              scenario(t, latency("100ms"), usual, priority),
		"three daemons, heavy keys":               scenario(t, latency("100ms"), usual, heavy, fleet),
		"three daemons, a crowd":                  scenario(t, latency("100ms"), usual, crowd, fleet),
		"three daemons, priorities":               scenario(t, latency("100ms"), usual, priority, fleet),
		"three daemons, light keys on one daemon": scenario(t, latency("100ms"), usual, sticky, func(s *Scenario) { s.Daemons = []float64{0.8, 0.2, 0} }),
		"a threshold of twice the idle p95":       scenario(t, latency("60ms"), usual, heavy),
		"a threshold of 30 times the idle p95":    scenario(t, latency("1s"), usual, heavy, phasesOf(30*second, 10*second)),
		"work that takes twice as long":           scenario(t, latency("100ms"), usual, heavy, func(s *Scenario) { s.Phases[2].Capacity, s.Phases[2].Slowdown = 1, 2 }),
		"an HTTP probe as the only signal":        scenario(t, probe, usual, heavy),
		"a retry storm":                           scenario(t, latency("100ms"), usual, retrying),
		"a start under overload":                  scenario(t, latency("100ms"), usual, heavy, func(s *Scenario) { s.Phases = s.Phases[1:] }),
		"2 ms a request":                          scenario(t, latency("10ms"), Service{Workers: 10, Time: 2 * ms, Spread: 0.3}, heavy),
		"2 s a request":                           scenario(t, latency("8s"), Service{Workers: 200, Time: 2 * second, Spread: 0.3}, heavy, phasesOf(200*second, 40*second)),
		"20 requests a second":                    scenario(t, latency("800ms"), Service{Workers: 4, Time: 200 * ms, Spread: 0.3}, heavy, phasesOf(120*second, 6*second)),
		"three daemons, of which two die":         scenario(t, latency("100ms"), usual, heavy, fleet, func(s *Scenario) { s.Phases[2].Dead, s.Phases[3].Dead = 1, 2 }),
		"a cost of 100":                           scenario(t, latency("100ms"), usual, []Group{{Policy: "normal", Surge: 1, Cost: 100}}),
		"an interval of 2 s":                      scenario(t, "interval = '2s'\n"+latency("500ms"), usual, heavy, phasesOf(200*second, 60*second)),
		"three daemons, a Redis outage":           scenario(t, latency("100ms"), usual, heavy, fleet, func(s *Scenario) { s.Phases[2].NoRedis = true }),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			meetsTargets(t, s, *seeds)
		})
	}
}

func TestFiftyThousandRequestsASecond(t *testing.T) {
	t.Parallel()
	meetsTargets(t, scenario(t, latency("100ms"), Service{Workers: 1000, Time: 20 * ms, Spread: 0.3}, heavy, phasesOf(14*second, 6*second)), 1)
}

func TestHalfAnHourWithoutDriftOrOscillation(t *testing.T) {
	for _, load := range []float64{1.2, 3} {
		t.Run(fmt.Sprint(load, " times the capacity"), func(t *testing.T) {
			t.Parallel()
			minutes := slices.Repeat([]Phase{{Length: time.Minute, Load: load, Capacity: 1}}, 30)
			each(t, scenario(t, latency("100ms"), usual, heavy, phases(minutes...)), 1, func(r Result) {
				for i, p := range r.Phases {
					testkit.Between(t, fmt.Sprint("goodput in minute ", i), p.Goodput, 0.97, 1.02)
					testkit.Between(t, fmt.Sprint("latency in minute ", i), p.Latency, 0, 0.1)
				}
				for _, p := range r.Series[20:] {
					testkit.Between(t, fmt.Sprint("budget over capacity at ", p.At), p.Budget/p.Capacity, 0.8, 1.25)
				}
			})
		})
	}
}

func TestOtherBottlenecks(t *testing.T) {
	t.Parallel()
	t.Run("CPU", func(t *testing.T) {
		check := func(r Result) {
			for _, p := range r.Phases[1:] { // in the model, goodput is the CPU used
				testkit.Between(t, "CPU used over its threshold", p.Goodput/0.8, 0.90, 1)
				testkit.Between(t, "light keys served", p.Served[0], 0.99, 1)
			}
		}
		each(t, scenario(t, "cpu = { threshold = 80 }", usual, heavy), *seeds, check)
		each(t, scenario(t, "cpu = { threshold = 80 }\n"+latency("200ms"), usual, heavy), *seeds, check)
	})
	t.Run("memory", func(t *testing.T) {
		service := Service{Workers: 100, Time: 200 * ms, Spread: 0.3, MemoryRequests: 3000}
		s := scenario(t, "memory = { threshold = 70 }\n"+latency("10s"), service, heavy)
		each(t, s, *seeds, func(r Result) {
			for _, p := range r.Phases[1:] {
				testkit.Between(t, "goodput", p.Goodput, 0.90, 1.05)
			}
			for _, p := range r.Series {
				most := 0.99
				if math.Mod(p.At+15, 30) >= 6 {
					most = 0.72
				}
				testkit.Between(t, fmt.Sprint("memory at ", p.At), p.Memory, 0, most)
			}
		})
	})
	t.Run("failing fast", func(t *testing.T) {
		service := usual
		service.FailFast = true
		each(t, scenario(t, "errors = { threshold = 10 }\n"+latency("100ms"), service, heavy), *seeds, func(r Result) {
			for _, p := range r.Phases[1:] {
				testkit.Between(t, "goodput", p.Goodput, 0.90, 1.05)
				testkit.Between(t, "errors", p.Errors, 0, 0.1)
			}
		})
	})
	t.Run("queue depth", func(t *testing.T) {
		meetsTargets(t, scenario(t, "custom.queue = { url = 'http://p', query = 'q', threshold = 30, lag = '0s' }", usual, heavy), *seeds)
	})
}

func TestALaggingPrometheusAsTheOnlySignal(t *testing.T) {
	for name, signal := range map[string]string{
		"cpu":     "cpu = { source = 'prometheus', url = 'http://p', query = 'q', threshold = 80, lag = '15s' }",
		"latency": "latency = { source = 'prometheus', url = 'http://p', query = 'q', threshold = '250ms', lag = '15s' }",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			service := Service{Workers: 4, Time: 40 * ms, Spread: 0.3, Timeout: 2 * second, DropsAbandoned: true}
			s := scenario(t, signal, service, crowd, phases(Phase{Length: 2 * time.Minute, Load: 0.5, Capacity: 1}, Phase{Length: 20 * time.Minute, Load: 3, Capacity: 1}))
			s.Settle = 5 * time.Minute
			atLeast(t, "goodput from 5 to 20 minutes", worst(t, s, func(r Result) float64 { return r.Phases[1].Goodput }), 0.65)
		})
	}
}

func TestNothingIsDeniedWithoutOverload(t *testing.T) {
	all := "cpu = { threshold = 90 }\nerrors = { threshold = 10 }\n" + latency("100ms")
	steady := Phase{Length: 5 * time.Minute, Load: 0.5, Capacity: 1}
	paused, rare := steady, steady
	paused.Pause, paused.PauseEvery = 300*ms, 7100*ms
	rare.Length, rare.Load = time.Hour, 1/usual.Capacity()
	tailed := usual
	tailed.Spread = 0.9 // about one request in eighty is over the threshold
	for name, s := range map[string]Scenario{
		"a healthy service":          scenario(t, all, usual, heavy, phases(steady)),
		"GC pauses":                  scenario(t, all, usual, heavy, phases(paused)),
		"one request a second":       scenario(t, latency("100ms"), tailed, crowd, phases(rare)),
		"latency near its threshold": scenario(t, latency("40ms"), usual, heavy, phases(steady)),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			each(t, s, *seeds, func(r Result) { testkit.Equal(t, "denied", sum(r.Phases[0].Denied), 0) })
		})
	}
}

func TestNothingIsDeniedAfterAnOverload(t *testing.T) {
	t.Parallel()
	overload, normal := Phase{Length: 20 * second, Load: 3, Capacity: 1}, Phase{Length: 20 * second, Load: 0.7, Capacity: 1}
	quiet := Phase{Length: 8 * second, Capacity: 1}
	for _, length := range []time.Duration{1500 * ms, 20 * second} { // the overload ends during the deepest cut, or long after it
		overload.Length = length
		surge := []Group{{Policy: "normal", Keys: 5, Surge: 1}}
		each(t, scenario(t, latency("100ms"), usual, surge, phases(overload, quiet, normal)), *seeds, func(r Result) {
			testkit.Equal(t, "denied in a normal burst after a quiet time", sum(r.Phases[2].Denied), 0)
		})
	}
	// The service is slower after the overload, but within its threshold.
	slower := Phase{Length: 60 * second, Load: 0.2, Capacity: 1, Slowdown: 2.5}
	each(t, scenario(t, latency("100ms"), usual, crowd, phases(normal, overload, slower, slower)), *seeds, func(r Result) {
		testkit.Equal(t, "denied in the second minute after the overload", sum(r.Phases[3].Denied), 0)
	})
}

func TestACutEndsAfterAnIncidentThatLeavesTheServiceSlower(t *testing.T) {
	t.Parallel()
	normal := Phase{Length: time.Minute, Load: 0.2, Capacity: 1}
	incident, slower := normal, normal
	incident.Length, incident.Slowdown, slower.Slowdown = 10*second, 5, 2
	each(t, scenario(t, latency("100ms"), usual, crowd, phases(normal, incident, slower, slower)), *seeds, func(r Result) {
		testkit.Between(t, "served in the second minute after the incident", r.Phases[3].Served[0], 0.99, 1)
	})
}

func TestWithKeepACutThatDoesNotHelpStaysAtTheFloor(t *testing.T) {
	t.Parallel()
	normal := Phase{Length: 2 * time.Minute, Load: 0.05, Capacity: 1}
	cpu, memory, slow := normal, normal, normal
	cpu.CPU, memory.Memory, slow.Slowdown = 0.95, 0.95, 10
	for name, bad := range map[string]Phase{"cpu": cpu, "memory": memory, "latency": slow} {
		service := Service{Workers: 200, Time: 20 * ms, Spread: 0.3}
		s := scenario(t, "cpu = { threshold = 80 }\nmemory = { threshold = 90 }\n"+latency("100ms"), service, crowd, phases(normal, bad, normal), keepCuts)
		s.Settle = 30 * second
		each(t, s, 1, func(r Result) {
			testkit.Between(t, name+": admitted at the floor", r.Phases[1].Admitted, 0.08, 0.12)
			testkit.Equal(t, name+": phase", r.Series[2*230].Phase, controller.AtFloor)
			testkit.Equal(t, name+": served afterwards", r.Phases[2].Served[0], 1)
		})
	}
}

func TestWithKeepTheFloorHoldsUnderASignalThatWavers(t *testing.T) {
	t.Parallel()
	normal := Phase{Length: 2 * time.Minute, Load: 0.5, Capacity: 1}
	wavering := Phase{Length: 10 * time.Minute, Load: 0.5, Capacity: 1, Slowdown: 3.7}
	each(t, scenario(t, latency("100ms"), usual, crowd, phases(normal, wavering), keepCuts), 1, func(r Result) {
		testkit.Between(t, "admitted", r.Phases[1].Admitted, 0.09, 0.55)
	})
}

func TestLoadAtCapacityDoesNotFlap(t *testing.T) {
	t.Parallel()
	each(t, scenario(t, latency("100ms"), usual, crowd, phases(Phase{Length: 10 * time.Minute, Load: 1.02, Capacity: 1})), *seeds, func(r Result) {
		changes := len(slices.CompactFunc(r.Series, func(a, b Point) bool { return a.Phase == b.Phase }))
		testkit.Between(t, "changes of phase in ten minutes", changes, 1, 20)
		testkit.Between(t, "latency", r.Phases[0].Latency, 0, 0.125)
	})
}

func TestACutOutlastsItsSignalForAWhileAndThenEnds(t *testing.T) {
	t.Parallel()
	overload := Phase{Length: 20 * second, Load: 3, Capacity: 1}
	silent := overload
	silent.Silent, silent.Length = true, 30*second
	each(t, scenario(t, latency("100ms"), usual, crowd, phases(overload, silent)), *seeds, func(r Result) {
		testkit.Between(t, "budget over capacity after 4 s of silence", r.Series[2*24].Budget/500, 0.9, 1.1)
		testkit.Equal(t, "phase after 30 s of silence", r.Series[len(r.Series)-1].Phase, controller.Unknown)
	})
}

func TestFixedLimitsAndAIMDLoseGoodputInAnOverload(t *testing.T) {
	t.Parallel()
	for _, law := range []Law{Fixed, AIMD} {
		r, err := Run(t.Context(), scenario(t, latency("100ms"), usual, crowd), law)
		testkit.OK(t, err)
		testkit.Between(t, string(law)+" against a crowd", r.Phases[1].Goodput, 0, 0.05)
	}
	r, err := Run(t.Context(), scenario(t, latency("100ms"), usual, heavy), AIMD)
	testkit.OK(t, err)
	testkit.Between(t, "AIMD against heavy keys", r.Phases[3].Goodput, 0.5, 0.95)
}
