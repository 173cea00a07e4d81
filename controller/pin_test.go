package controller

import (
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestAPinMadeInAnOutageSpreadsAfterIt(t *testing.T) {
	ctx, server := t.Context(), testkit.Redis(t, "maxmemory 1")
	board := NewRedisBoard(testkit.Conn(t, server.URL(), testbed.Patience), "api")
	var loops [2]*Loop
	for i := range loops {
		loops[i] = NewLoop(Options{Target: targetWith(), Board: board, Read: func() map[string]Reading { return nil }, Log: testkit.Quiet})
	}
	now := time.Now()
	scalesBecome := func(what string, a, b float64) {
		testkit.Eventually(t, what, func() bool {
			now = now.Add(time.Second)
			loops[0].Tick(ctx, now)
			loops[1].Tick(ctx, now)
			return loops[0].Gate().Scale(Low) == a && loops[1].Gate().Scale(Low) == b
		})
	}
	if loops[0].SetPin(ctx, &Pin{Scale: 0.5, Until: now.Add(MaxPin)}) == nil {
		t.Error("a pin that Redis refused gave no error")
	}
	scalesBecome("it holds here", 0.5, 1)
	testkit.OK(t, server.Client.ConfigSet(ctx, "maxmemory", "0").Err())
	scalesBecome("it holds everywhere", 0.5, 0.5)
	testkit.OK(t, server.Client.FlushAll(ctx).Err())
	testkit.Eventually(t, "it is stored again in a Redis that came back empty", func() bool {
		scalesBecome("it still holds", 0.5, 0.5)
		return server.Client.HGet(ctx, recordKey, "pin").Val() != ""
	})
	now = now.Add(MaxPin)
	scalesBecome("it has ended", 1, 1)
}

func TestPinsPassBothWaysBetweenReleases(t *testing.T) {
	const text = `{"scale":0.5,"shed":true,"until":"2030-01-01T01:00:00Z"}` // as both earlier releases write it
	f := newFleet(t)
	d, old := f.start(), f.released()
	old("pin", text)
	f.run(time.Second)
	testkit.Equal(t, "the scale under their pin", d.Gate().Scale(Normal), 0.5)
	pin := d.View().Pin
	testkit.OK(t, d.SetPin(t.Context(), nil))
	f.run(time.Second)
	testkit.Equal(t, "what they read once we lift it", old("read", "0")[1], "")

	testkit.OK(t, d.SetPin(t.Context(), pin))
	f.run(time.Second)
	testkit.Equal(t, "what they read of our pin", old("read", "0")[1], text)
	old("pin", "")
	f.run(3 * time.Second)
	testkit.Equal(t, "the scale once they lift it", d.Gate().Scale(Normal), 1)
}

func TestAPinForgetsLearntBaselines(t *testing.T) {
	for name, shed := range map[string]bool{"without shedding": false, "with shedding": true} {
		t.Run(name, func(t *testing.T) {
			s := newService()
			s.latency = func(uint64) time.Duration { return 20 * time.Millisecond }
			s.run(t, 10*time.Second)
			s.latency = func(uint64) time.Duration { return time.Second } // a slow dependency, with no queue
			s.run(t, 30*time.Second)
			testkit.Between(t, "the baseline that was learnt", s.View().Routes[0].Baseline, 0.8, 1.2)

			testkit.OK(t, s.SetPin(t.Context(), &Pin{Scale: 1, Shed: shed, Until: s.now.Add(time.Hour)}))
			s.run(t, interval)
			testkit.Between(t, "the baseline under a pin", s.View().Routes[0].Baseline, 0, latencySignal.Threshold)
		})
	}
}
