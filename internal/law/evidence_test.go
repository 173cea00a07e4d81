package law

import (
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestNothingIsRefusedWithoutEvidence(t *testing.T) {
	for name, c := range map[string]struct {
		event func(*model)
		phase Phase
	}{
		"a dependency turns slow":           {func(m *model) { m.dependency = 2 }, Degraded},
		"a pause":                           {func(m *model) { m.stall(2) }, Healthy},
		"a surge that there is room for":    {func(m *model) { m.rate, m.free = 450, make([]float64, 12) }, Healthy},
		"a route that has always been slow": {func(m *model) { m.State, m.dependency = NewState(), 5 }, Healthy},
	} {
		t.Run(name, func(t *testing.T) {
			m := warm()
			m.run(1)
			m.running, m.free = nil, make([]float64, len(m.free))
			c.event(m)
			testkit.Equal(t, "shed", m.run(60), 0)
			testkit.Equal(t, "phase", m.Phase, c.phase)
		})
	}
}

func TestAnOverloadIsCut(t *testing.T) {
	for name, c := range map[string]struct {
		event func(*model)
		shed  float64 // the excess over the capacity
	}{
		"a surge":                             {func(m *model) { m.rate = 600 }, 2. / 3},
		"half of the workers too few":         {func(m *model) { m.free = m.free[:1] }, 0.5},
		"a flood from a cold start":           {func(m *model) { m.State, m.rate, m.running, m.free = NewState(), 400, nil, make([]float64, 4) }, 0.5},
		"callers give up under the threshold": {func(m *model) { m.free, m.patience = m.free[:1], 0.18 }, 0.5},
	} {
		t.Run(name, func(t *testing.T) {
			m := warm()
			c.event(m)
			testkit.Between(t, "shed in the first 4 s", m.run(4), 0.1, 1)
			m.run(12)
			testkit.Between(t, "shed later", m.run(10), c.shed-0.03, c.shed+0.07)
			testkit.Between(t, "latency", m.route().Latency(), 0, latency.Threshold)
			testkit.Equal(t, "phase", m.Phase, Limiting)
		})
	}
}

func TestAWrongVerdictEndsWithAProbe(t *testing.T) {
	m := warm()
	m.rate, m.dependency = 160, 1 // a surge, and slowness that it did not cause
	testkit.Between(t, "shed at first", m.run(15), 0.05, 0.7)
	testkit.Equal(t, "shed afterwards", m.run(30), 0)
	testkit.Equal(t, "phase", m.Phase, Degraded)
	testkit.Between(t, "baseline", m.route().Baseline.Mean(), 1, 1.1)

	m.dependency = 0
	m.run(10)
	testkit.Equal(t, "phase once it is fast again", m.Phase, Healthy)
}

func TestACutEndsWithItsOverload(t *testing.T) {
	m := warm()
	m.rate = 600
	m.run(20)
	m.rate = 100
	m.run(3)
	testkit.Equal(t, "shed", m.run(maxLinger), 0)
	testkit.Equal(t, "state", m.route().State, OnTime)
}

func TestAPinThatShedsNothingEndsEveryCut(t *testing.T) {
	m := warm()
	m.rate = 600
	m.run(5)
	testkit.Equal(t, "cut before", m.route().Cut(), true)
	m.pin = &Pin{Scale: 1}
	for range 20 {
		m.run(tick)
		testkit.Equal(t, "the cut that holds the route", m.route().CutID, 0)
	}
	testkit.Equal(t, "shed", m.run(1), 0)
}

func TestHabitsOutliveAQuietNightAndARestart(t *testing.T) {
	for name, gap := range map[string]func(*model){
		"a quiet night": func(m *model) {
			for range 8 * 60 {
				m.State = Step(m.target, m.State, Sample{Seconds: 60}, nil)
			}
		},
		"a restart": func(m *model) {
			stored, _ := Decode(m.Encode())
			m.State = stored.Rested()
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := warm()
			gap(m)
			testkit.Equal(t, "idle", m.route().Idle(), true)
			near(t, "baseline", m.route().Baseline.Mean(), 0.02)
			m.rate, m.running, m.free = 600, nil, make([]float64, 4)
			testkit.Between(t, "shed in the first second of a flood", m.run(1), 0.3, 1)
			near(t, "baseline in that flood", m.route().Baseline.Mean(), 0.02)
		})
	}
}
