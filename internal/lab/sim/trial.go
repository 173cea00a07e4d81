package sim

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/adaptived/adaptived/internal/config"
)

// In a trial the daemons idle, the service gets its history, and then the event is scored.
const idleSeconds, scoredSeconds = 30, 60

// trialConfig has the shipped threshold. The trials use no policy, so no key has a limit of its own.
const trialConfig = `
[targets.api]
latency = { threshold = "200ms" }
[policies.unused]
target = "api"
limits = [{ rate = "1/s" }]
`

// A Trial is one event on one generated service.
type Trial struct {
	Event     Event
	Seed      uint64
	Daemons   []float64 // as in a Scenario
	NoLimiter bool
}

// A Score is the result of a Trial.
type Score struct {
	// After a harmless event, Overall is the share of requests admitted. In an overload, it is the share
	// answered in time, divided by the share that the service can answer. That exceeds 1 if the law
	// admits more of the cheap requests than of the expensive ones.
	Overall float64
	// WorstRoute is the lowest share admitted on any route that had at least 50 requests.
	WorstRoute float64
}

// Run plays the trial.
func (t Trial) Run(ctx context.Context) (Score, error) {
	service := t.service()
	scenario, err := t.scenario(service)
	if err != nil {
		return Score{}, err
	}
	result, err := Run(ctx, scenario, Adaptive)
	if err != nil {
		return Score{}, err
	}
	var good, offered int
	p, worst := result.Phases[len(result.Phases)-1], 1.0
	for g, e := range service.endpoints {
		if p.Offered[g] >= 50 {
			worst = min(worst, 1-float64(p.Denied[g])/float64(p.Offered[g]))
		}
		switch {
		case !t.Event.Overload:
			good, offered = good+p.Offered[g]-p.Denied[g], offered+p.Offered[g]
		case !e.unscored:
			good, offered = good+p.Good[g], offered+p.Offered[g]
		}
	}
	return Score{float64(good) / float64(offered) / service.possible, worst}, nil
}

func (t Trial) service() *generated {
	s := generate(t.Seed)
	for _, step := range t.Event.steps {
		step(s)
	}
	return s
}

func (t Trial) scenario(s *generated) (Scenario, error) {
	c, err := config.Parse("trial", []byte(trialConfig), config.Overrides{})
	if err != nil {
		return Scenario{}, err
	}
	scenario := Scenario{
		Target: c.Targets[0], Daemons: t.Daemons, Seed: t.Seed, Brief: true,
		// With this Time the capacity is 1, so the groups' rates are in requests a second.
		Service: Service{Workers: s.workers, Time: time.Duration(s.workers) * time.Second, Spread: s.sigma, Thrash: s.thrash},
		Phases: []Phase{
			{Length: seconds(idleSeconds), Capacity: 1, Idle: true},
			{Length: seconds(s.history), Capacity: 1},
			{Length: seconds(scoredSeconds), Capacity: 1, Load: 1, Pause: seconds(s.pause)},
		},
	}
	for i, e := range s.endpoints {
		event := idleSeconds + s.history
		g := Group{
			Keys: 2000, SameKeys: true, Bypass: t.NoLimiter, Path: fmt.Sprint("api/", wordFor(i)), Named: s.templates,
			Steady: e.before.rate, Surge: e.after.rate - e.before.rate, Clump: e.clump, Drift: e.drift, Workers: e.workers, Cached: e.cached,
			Work: from(event, e.before.work, e.after.work), Wait: from(event, e.before.wait, e.after.wait),
			Deadline: 1 + (e.after.work+e.after.wait)*math.Exp(2.5*s.sigma),
		}
		if s.proxied {
			scenario.Service.Reporter, g.Named, g.Timeout = ProxyLog, false, 2*g.Deadline
		}
		scenario.Groups = append(scenario.Groups, g)
	}
	return scenario, nil
}

// wordFor names a route without digits, which would make it look like an ID.
func wordFor(i int) string { return string([]byte{'a' + byte(i/26), 'a' + byte(i%26)}) }

func seconds(n float64) time.Duration { return time.Duration(n * float64(time.Second)) }

// from returns a quantity that changes once, at start.
func from(start, before, after float64) func(at float64) float64 {
	return func(at float64) float64 {
		if at < start {
			return before
		}
		return after
	}
}
