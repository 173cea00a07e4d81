package controller

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func (d *daemon) hasBudget() bool { return !math.IsInf(d.View().Budget, 1) }

func TestDaemonsPoolTheirCountsAndShareOneDecision(t *testing.T) {
	f := newFleet(t, cpuSignal)
	a, b := f.start(), f.start()
	b.cpu = 0.5
	f.run(5 * time.Second)
	testkit.Between(t, "admitted a second", a.View().Admitted, 396, 404)
	b.cpu = 1
	f.run(2 * time.Second)
	testkit.Equal(t, "the daemon that gets no reports has a budget", a.hasBudget(), true)
	testkit.Equal(t, "the other's budget", b.View().Budget, a.View().Budget)
}

func TestTheSummaryGivesTheRatesBesideIt(t *testing.T) {
	f := newFleet(t, cpuSignal)
	d := f.start()
	d.cpu = 0.5
	f.run(5 * time.Second)
	d.cpu = 0.9
	f.run(2 * time.Second)
	v := d.View()
	want := fmt.Sprintf("Admitting %.0f of %.0f a second", v.Admitted, v.Admitted+v.Limited+v.Shed)
	testkit.Equal(t, v.Summary, strings.HasPrefix(v.Summary, want), true)
}

// The samples of an outage are lost, and the one after it covers only its own interval.
func TestAnOutageDoesNotLookLikeADropInTraffic(t *testing.T) {
	for _, outage := range []time.Duration{interval, 2 * interval, 4 * interval, 7 * interval, 20 * interval} {
		t.Run(outage.String(), func(t *testing.T) {
			f := newFleet(t, cpuSignal)
			a, b := f.start(), f.start()
			a.cpu, b.cpu = 0.5, 0.5
			f.run(5 * time.Second)
			a.cutOff, b.cutOff = true, true
			f.run(outage)
			a.cutOff, b.cutOff = false, false
			least, most := math.Inf(1), 0.0
			f.run(2*time.Second, func() { least, most = min(least, a.View().Admitted), max(most, a.View().Admitted) })
			testkit.Between(t, "the least rate seen", least, 390, 410)
			testkit.Between(t, "the greatest", most, 390, 410)
		})
	}
}

func TestAfterALongOutageTheStateIsThatOfADaemonWhichGotReports(t *testing.T) {
	for name, c := range map[string]struct {
		restarted, emptied  bool
		headStart, cutShort time.Duration
	}{
		"both are back at once":           {},
		"the outage is only 3 s":          {cutShort: 7 * time.Second},
		"the other is back first":         {headStart: 2 * time.Second},
		"the other started in the outage": {restarted: true},
		"Redis is back empty":             {emptied: true},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, cpuSignal)
			other, informed := f.start(), f.start()
			informed.cpu = 0.5
			f.run(5 * time.Second)
			if c.restarted {
				f.daemons = nil
				other = f.start()
				f.daemons = append(f.daemons, informed)
			}
			other.cutOff, informed.cutOff, informed.cpu = true, true, 1
			f.run(10*time.Second - c.cutShort)
			testkit.Equal(t, "who has a budget in the outage", [2]bool{other.hasBudget(), informed.hasBudget()}, [2]bool{false, true})

			if c.emptied {
				testkit.OK(t, f.server.Client.FlushAll(t.Context()).Err())
			}
			other.cutOff = false
			f.run(c.headStart)
			informed.cutOff = false
			kept := true
			f.run(2*interval, func() { kept = kept && informed.hasBudget() })
			testkit.Equal(t, "the budget was in force throughout", kept, true)
			testkit.Equal(t, "the other daemon has it too", other.hasBudget(), true)
		})
	}
}

func TestADaemonThatWasCutOffAloneFollowsTheFleet(t *testing.T) {
	f := newFleet(t, cpuSignal)
	loner, other := f.start(), f.start()
	loner.cpu, other.cpu = 0.5, 0.5
	f.run(5 * time.Second)
	loner.cutOff, other.cpu = true, 1
	f.run(10 * time.Second)
	loner.cutOff, loner.cpu = false, 1
	kept := true
	f.run(2*interval, func() { kept = kept && other.hasBudget() })
	testkit.Equal(t, "the fleet's budget was in force throughout", kept, true)
	testkit.Equal(t, "the daemon that is back has it too", loner.hasBudget(), true)
}

func TestACutFromBeforeALongOutageDoesNotReturn(t *testing.T) {
	f := newFleet(t, cpuSignal)
	d := f.start()
	d.cpu = 1
	f.run(5 * time.Second)
	testkit.Equal(t, "a budget before the outage", d.hasBudget(), true)
	d.cutOff, d.cpu = true, 0
	f.run(2 * time.Minute)
	testkit.Equal(t, "a budget after two minutes without reports", d.hasBudget(), false)
	d.cutOff = false
	f.run(time.Second, func() {
		if d.hasBudget() {
			t.Fatal("the stored budget is back in force")
		}
	})
}
