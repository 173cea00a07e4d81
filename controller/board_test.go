package controller

import (
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/redisconn"
)

func TestRedisBoardGivesEachTurnOnce(t *testing.T) {
	f := newFleet(t)
	ctx, b := t.Context(), f.board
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
	testkit.Between(t, "TTL", f.server.Client.TTL(ctx, recordKey).Val(), MaxPin, 2*MaxPin)
}

// released returns a function that runs the board's script of an earlier release.
// The files are that release's board.lua and a state that it stored. Never edit them.
func (f *fleet) released() func(args ...string) []string {
	script, conn := redisconn.NewScript(readFile(f.t, "testdata/format1-board.lua")), testkit.Conn(f.t, f.server.URL(), testbed.Patience)
	return func(args ...string) []string {
		f.t.Helper()
		reply, err := conn.Run(f.t.Context(), script, recordKey, args...)
		testkit.OK(f.t, err)
		fields, _ := reply.StringSlice() // only "read" replies with a list
		return fields
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	testkit.OK(t, err)
	return string(text)
}

func TestEachFormatHasItsOwnStateTurnAndSamples(t *testing.T) {
	f := newFleet(t)
	ctx, old := t.Context(), f.released()
	old("publish", "old sample")
	_, err := f.board.Publish(ctx, "new sample")
	testkit.OK(t, err)
	fields := func() string {
		return strings.Join(slices.Sorted(maps.Keys(f.server.Client.HGetAll(ctx, recordKey).Val())), " ")
	}
	testkit.Equal(t, "fields before a step", fields(), "s1 samples samples2 t1")

	hour := strconv.FormatInt(time.Hour.Microseconds(), 10)
	theirs := old("read", hour)
	testkit.Equal(t, "their samples", strings.Join(theirs[4:], ","), "old sample")
	old("store", theirs[2], "old state")
	ours, err := f.board.Read(ctx, time.Hour)
	testkit.OK(t, err)
	testkit.Equal(t, "our samples", strings.Join(ours.Samples, ","), "new sample")
	testkit.Equal(t, "the state that we start from", ours.State, "old state")
	testkit.Equal(t, "its turn", ours.LastTurn, parseMicros(theirs[2]))

	testkit.OK(t, f.board.Store(ctx, ours.Turn, "new state"))
	testkit.Equal(t, "their state", old("read", "0")[0], "old state")
	old("store", old("read", "1")[2], "later old state")
	later, err := f.board.Read(ctx, 0)
	testkit.OK(t, err)
	testkit.Equal(t, "our state", later.State, "new state")
	testkit.Equal(t, "our last turn", later.LastTurn, ours.Turn)
	testkit.Equal(t, "fields after a step", fields(), "samples samples2 state state2 turn turn2")
}

func TestWhatIsTakenOverFromFormat1(t *testing.T) {
	stored := readFile(t, "testdata/format1-state.json") // low priority is at 0.1, and 500 a second are admitted
	for name, c := range map[string]struct {
		age                          time.Duration
		scaleFrom, scaleTo, admitted float64
	}{
		"a recent state gives its scales and rates": {10 * time.Second, 0.1, 0.2, 300},
		"an old one gives nothing":                  {2 * forgetAfter, 1, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, latencySignal)
			old := f.released()
			old("store", old("read", "1")[2], stored)
			f.turn = f.now.Add(-c.age)
			d := f.start()
			f.run(2 * interval)
			testkit.Between(t, "the low priority's scale", d.Gate().Scale(Low), c.scaleFrom, c.scaleTo)
			testkit.Between(t, "admitted a second", d.View().Admitted, c.admitted, c.admitted+200)
			testkit.Equal(t, "the budget is taken over", d.hasBudget(), false)
			testkit.Equal(t, "the state of format 1", old("read", "0")[0], stored)
			testkit.Equal(t, "there is a new state", f.server.Client.HExists(t.Context(), recordKey, "state2").Val(), true)
		})
	}
}
