package sim

import (
	"math"
	"slices"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/config"
)

// A preset is a scenario of the simulate command. It sets the clients, and may replace the phases.
// The output says how much of the first group was served.
type preset struct {
	name, about string
	needs       string // a signal that the target must watch, or ""
	apply       func(s *Scenario, p config.Policy, load float64)
}

const (
	// ordinaryLoad leaves spare capacity, even beside a neighbour that takes 60% of the CPU.
	ordinaryLoad = 0.35
	surgeLoad    = 10
	waveLoad     = 4
	waveLength   = 3 * time.Second
)

var presets = []preset{
	{"heavy", "a few heavy keys beside light ones", "", addHeavyKeys},
	{"crowd", "a crowd, every request with a new key", "", addCrowd},
	{"priority", "high-priority keys beside a low-priority crowd", "", func(s *Scenario, p config.Policy, _ float64) {
		high, low := p, p
		high.Name, high.Priority, low.Name, low.Priority = "high", controller.High, "low", controller.Low
		s.Policies = []config.Policy{high, low}
		s.Groups = []Group{{Name: "high priority", Policy: high.Name, Steady: 0.2}, {Policy: low.Name, Surge: 1}}
	}},
	{"fleet", "heavy and light keys, through three daemons with uneven traffic", "", func(s *Scenario, p config.Policy, load float64) {
		addHeavyKeys(s, p, load)
		s.Daemons = []float64{0.7, 0.2, 0.1}
	}},
	{"surge", "a crowd of ten times the capacity, all at once", "", func(s *Scenario, p config.Policy, load float64) {
		addCrowd(s, p, load)
		s.Phases = []Phase{s.Phases[0], {Name: "surge", Length: 2 * s.Settle, Load: surgeLoad, Capacity: 1}}
	}},
	{"waves", "a crowd of four times the capacity, three seconds at a time", "", func(s *Scenario, p config.Policy, load float64) {
		addCrowd(s, p, load)
		lull := s.Phases[0]
		s.Phases = []Phase{lull}
		for _, gaps := range []time.Duration{1, 2, 1} {
			lull.Length = gaps * waveLength
			s.Phases = append(s.Phases, Phase{Name: "wave", Length: waveLength, Load: waveLoad, Capacity: 1}, lull)
		}
	}},
	{"dependency", "every request waits two thresholds longer, whatever the load", "latency", func(s *Scenario, p config.Policy, load float64) {
		degrade(s, p, load, Phase{Name: "slow", Wait: 2 * s.threshold()})
	}},
	{"endpoint", "a tenth of the requests wait three thresholds longer, whatever the load", "latency", func(s *Scenario, p config.Policy, load float64) {
		degrade(s, p, load, Phase{Name: "slow", Wait: 3 * s.threshold(), WaitShare: 0.1})
	}},
	{"bug", "a fifth of the requests fail, whatever the load", "errors", func(s *Scenario, p config.Policy, load float64) {
		degrade(s, p, load, Phase{Name: "failing", FailShare: 0.2})
	}},
	{"neighbour", "something else takes all the CPU that is left", "cpu", func(s *Scenario, p config.Policy, load float64) {
		degrade(s, p, load, Phase{Name: "neighbour", Neighbour: 1})
	}},
}

// Scenarios returns the names that Options take.
func Scenarios() (names []string) {
	for _, s := range presets {
		names = append(names, s.name)
	}
	return names
}

func (s preset) suits(t config.Target) bool {
	return s.needs == "" || slices.ContainsFunc(t.Signals, func(sig controller.Signal) bool { return sig.Name == s.needs })
}

func (s *Scenario) threshold() time.Duration {
	_, seconds, _ := s.Goal()
	return time.Duration(seconds * float64(time.Second))
}

func addCrowd(s *Scenario, p config.Policy, _ float64) {
	s.Groups = []Group{{Name: "all", Policy: p.Name, Surge: 1}}
}

// addHeavyKeys adds light keys, and enough heavy keys that their limits together allow the whole load.
func addHeavyKeys(s *Scenario, p config.Policy, load float64) {
	perKey := math.Inf(1)
	for _, l := range p.Limits {
		if !l.CountsLeases() && (l.Period <= time.Hour || len(p.Limits) == 1) { // a longer quota outlasts the run
			perKey = min(perKey, l.Rate())
		}
	}
	heavy := int(min(max(5, math.Ceil(load*s.Service.Capacity()/perKey)), 1e6))
	s.Groups = []Group{{Name: "light keys", Policy: p.Name, Keys: 10 * heavy, Steady: 0.1}, {Policy: p.Name, Keys: heavy, Surge: 1}}
}

// degrade plays a degradation at the ordinary load, and then the same degradation in an overload.
func degrade(s *Scenario, p config.Policy, load float64, degraded Phase) {
	addCrowd(s, p, load)
	before := s.Phases[0]
	before.Load = ordinaryLoad
	degraded.Length, degraded.Load, degraded.Capacity = s.Phases[1].Length, ordinaryLoad, 1
	overloaded := degraded
	overloaded.Name, overloaded.Load = degraded.Name+", overloaded", load
	s.Phases = []Phase{before, degraded, overloaded}
}
