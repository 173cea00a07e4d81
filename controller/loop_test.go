package controller

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/law"
)

func TestRedisBoardGivesEachTurnOnce(t *testing.T) {
	ctx, server := t.Context(), testkit.Redis(t)
	b := NewRedisBoard(testkit.Conn(t, server.URL(), testbed.Patience), "api")
	for range 1030 {
		_, err := b.Publish(ctx, "sample")
		testkit.OK(t, err)
	}
	first, err := b.Read(ctx, time.Hour)
	testkit.OK(t, err)
	testkit.Equal(t, "samples kept", len(first.Samples), 1024)
	rival, err := b.Read(ctx, time.Hour)
	testkit.OK(t, err)
	testkit.Equal(t, "a rival gets a turn", !rival.Turn.IsZero(), false)

	second, err := b.Read(ctx, time.Microsecond)
	testkit.OK(t, err)
	testkit.Equal(t, "the last turn", second.LastTurn, first.Turn)
	testkit.Equal(t, "samples given twice", len(second.Samples), 0)
	testkit.OK(t, b.Store(ctx, second.Turn, "new"))
	testkit.OK(t, b.Store(ctx, first.Turn, "late"))
	stored, err := b.Read(ctx, 0)
	testkit.OK(t, err)
	testkit.Equal(t, "state", stored.State, "new")
	testkit.Between(t, "TTL", server.Client.TTL(ctx, "adaptived:1:target:api").Val(), MaxPin, 2*MaxPin)
}

func TestRedisBoardPoolsBeatsAsAPulseDoes(t *testing.T) {
	b := NewRedisBoard(testkit.Conn(t, testkit.Redis(t).URL(), testbed.Patience), "api").(beatBoard)
	random, now := rand.New(rand.NewPCG(1, 0)), time.Now().UnixMilli()
	var want law.Pulse
	for range 200 {
		beats := make([]law.Beat, random.IntN(4))
		for i := range beats {
			beats[i] = law.Beat{Number: now + random.Int64N(2*law.Beats), Admitted: random.NormFloat64(), Finished: 3, Late: 2, Waited: random.Float64()}
			want.Add(beats[i])
		}
		got, err := b.Exchange(t.Context(), beats)
		testkit.OK(t, err)
		testkit.Equal(t, "the same pulse", *got == want, true)
	}
}

func TestAPinMadeInAnOutageSpreadsAfterIt(t *testing.T) {
	ctx, server := t.Context(), testkit.Redis(t, "maxmemory 1")
	board := NewRedisBoard(testkit.Conn(t, server.URL(), testbed.Patience), "api")
	var loops [2]*Loop
	for i := range loops {
		loops[i] = NewLoop(Options{Target: Target{Name: "api", Interval: 250 * time.Millisecond, MinScale: 0.1, MaxScale: 1, MinBudget: 1}, Board: board, Read: func() map[string]Reading { return nil }, Log: testkit.Quiet})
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
		return server.Client.HGet(ctx, "adaptived:1:target:api", "pin").Val() != ""
	})
	now = now.Add(MaxPin)
	scalesBecome("it has ended", 1, 1)
}

func TestGate(t *testing.T) {
	var g Gate
	now := time.Now()
	var rates [law.Lanes]float64
	rates[law.HeavyLane(law.Normal)] = 100
	g.set(law.NewState().Scales, [law.Priorities]float64{}, rates, true, now)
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
	testkit.Equal(t, "requests that their own limits deny", admitted(1, true), 10_000)
	testkit.Between(t, "small costs in 10 s", admitted(1, false), 1000, 1020)
	testkit.Between(t, "large costs in 10 s", admitted(250, false), 1000, 1250)
}
