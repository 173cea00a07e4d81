package controller

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/law"
)

// setBudget gives a gate a budget that all of its classes may use.
func setBudget(g *Gate, budget, fairShare float64, now time.Time) {
	s := law.NewState()
	s.SignalBudget, s.FairShare = budget, [law.Priorities]float64{fairShare, fairShare, fairShare}
	g.set(new(law.Target), &s, s.Decision, 1, now)
}

func TestAGateAdmitsItsBudgetWhateverTheCosts(t *testing.T) {
	var g Gate
	now := time.Unix(0, 0)
	setBudget(&g, 100, 0, now)
	admitted := func(cost float64, giveBack bool) (total float64) {
		for range 10_000 {
			now = now.Add(time.Millisecond)
			if c := (Claim{Priority: Normal, Cost: cost}); g.Admit(&c, now) {
				total += cost
				if giveBack {
					g.Return(&c)
				}
			}
		}
		return total
	}
	testkit.Equal(t, "requests that their per-key limits deny", admitted(1, true), 10_000)
	testkit.Between(t, "small costs in 10 s", admitted(1, false), 1000, 1020)
	testkit.Between(t, "large costs in 10 s", admitted(250, false), 1000, 1250)
}

// In a crowd of new keys the fair share is 0, until two keys collide in the sketch. If the crowd moved to
// another class then, it would find that class's bucket full and get a burst.
func TestACrowdGetsNoBurstWhenTheFairShareLeavesZero(t *testing.T) {
	var g Gate
	now, key := time.Unix(0, 0), uint64(0)
	offerFor := func(length time.Duration, fairShare float64) (admitted int) {
		setBudget(&g, 10, fairShare, now)
		for end := now.Add(length); now.Before(end); now = now.Add(10 * time.Millisecond) {
			key++
			if g.Admit(&Claim{Key: key<<32 | key, Cost: 1}, now) {
				admitted++
			}
		}
		return admitted
	}
	offerFor(5*time.Second, 0)
	testkit.Between(t, "admitted in a second by a budget of 10", offerFor(time.Second, 0.001), 9, 11)
}

func TestARequestReturnedAfterASampleIsTakenOffTheNext(t *testing.T) {
	var g Gate
	admit := func(c *Claim) { g.Admit(c, time.Time{}) }
	admitted := func() float64 { return new(g.drain(1).Counts).Total().Admitted }
	late := Claim{Cost: 5}
	admit(&late)
	testkit.Equal(t, "the first sample", admitted(), 5)
	g.Return(&late)
	testkit.Equal(t, "the second, which cannot be negative", admitted(), 0)
	admit(&Claim{Cost: 8, Key: keyHash(1)})
	testkit.Equal(t, "the third", admitted(), 3)

	absurd := Claim{Cost: 1e9, Key: keyHash(2)}
	admit(&absurd)
	admitted()
	g.Return(&absurd)
	var latest float64
	for key := range uint64(5) {
		admit(&Claim{Cost: 100, Key: keyHash(3 + key)}) // new keys share a class
		latest = admitted()
	}
	testkit.Equal(t, "the fifth sample after an absurd cost was returned", latest, 100)
}

func TestARefusedCostCountsForNoMoreThanABurst(t *testing.T) {
	for name, refuse := range map[string]func(*Gate, *Claim){
		"shed":    (*Gate).Shed,
		"limited": (*Gate).Limited,
		"admitted, and then limited": func(g *Gate, c *Claim) {
			g.Admit(c, time.Time{})
			g.Return(c)
		},
	} {
		g := new(Gate)
		g.Admit(&Claim{Cost: 10}, time.Time{})
		g.drain(1)
		refuse(g, &Claim{Cost: 2e9})
		testkit.Equal(t, name, new(g.drain(1).Counts).Total().Offered(), minBurst*10)
	}
}

func TestNoRequestIsLostBetweenGoroutinesAndSteps(t *testing.T) {
	const callers, each = 4, 2000
	s := newService()
	g := s.Gate()
	var wg sync.WaitGroup
	for caller := range uint64(callers) {
		wg.Go(func() {
			for i := range each {
				c := Claim{Key: keyHash(caller), Cost: 1, Route: g.Route([]byte("GET"), fmt.Append(nil, "/page", i%20), nil)}
				g.Spares(&c)
				g.Admit(&c, time.Time{})
				g.End(End{Tag: c.Tag(), Seconds: 0.01, Requests: 1})
				g.Running("web", map[RouteID]int{c.Route: 1})
				s.View()
			}
		})
	}
	var offered float64
	step := func() {
		s.now = s.Tick(t.Context(), s.now)
		offered += s.mine.Counts.Total().Offered()
	}
	for range 200 {
		step()
	}
	wg.Wait()
	step()
	testkit.Equal(t, "requests in the samples", offered, callers*each)
}

func TestReportsOfEndlessRoutesAndInstancesCostBoundedMemory(t *testing.T) {
	var g Gate
	for i := range 5000 {
		g.End(End{Tag: Tag{Route: RouteID(2 * i)}, Seconds: 0.1, Requests: 1})
		g.Running(fmt.Sprint("web-", i), map[RouteID]int{RouteID(2 * i): 1})
	}
	testkit.Equal(t, "routes", len(g.routes), maxRoutes)
	testkit.Equal(t, "instances", len(g.running), maxInstances)
	var ended float64
	for _, r := range g.drain(1).Routes {
		ended += r.Ended
	}
	testkit.Equal(t, "requests that are counted all the same", ended, 5000)
	g.drain(1)
	testkit.Equal(t, "routes after a quiet interval", len(g.routes), 1)
}
