package controller

import (
	"cmp"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/law"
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

// These start the names of the files in testdata: an earlier release's board.lua, and a state that it
// stored. Never edit them. The first two releases share format1.
const format1, release3 = "format1", "release3"

// released returns a function that runs the board's script of an earlier release.
func (f *fleet) released(name string) func(args ...string) []string {
	script, conn := redisconn.NewScript(readFile(f.t, "testdata/"+name+"-board.lua")), testkit.Conn(f.t, f.server.URL(), testbed.Patience)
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
	t.Run(format1, func(t *testing.T) {
		keepsItsOwnFields(t, format1, "s1 samples samples3 u1", "samples samples3 state state3 turn turn3")
	})
	t.Run(release3, func(t *testing.T) {
		keepsItsOwnFields(t, release3, "samples2 samples3 t1 u1", "samples2 samples3 state2 state3 turn2 turn3")
	})
}

func keepsItsOwnFields(t *testing.T, release, fieldsBefore, fieldsAfter string) {
	f := newFleet(t)
	ctx, old := t.Context(), f.released(release)
	old("publish", "old sample")
	_, err := f.board.Publish(ctx, "new sample")
	testkit.OK(t, err)
	fields := func() string {
		return strings.Join(slices.Sorted(maps.Keys(f.server.Client.HGetAll(ctx, recordKey).Val())), " ")
	}
	testkit.Equal(t, "fields before a step", fields(), fieldsBefore)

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
	testkit.Equal(t, "fields after a step", fields(), fieldsAfter)
}

func TestTheNewestReleasesStateIsTheStartingPoint(t *testing.T) {
	f := newFleet(t)
	var turn string
	for _, name := range []string{release3, format1} {
		old := f.released(name)
		taken := old("read", "1")[2]
		old("store", taken, name)
		turn = cmp.Or(turn, taken)
	}
	record, err := f.board.Read(t.Context(), 0)
	testkit.OK(t, err)
	testkit.Equal(t, "the state", record.State, release3)
	testkit.Equal(t, "its turn", record.LastTurn, parseMicros(turn))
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
			old := f.released(format1)
			old("store", old("read", "1")[2], stored)
			f.turn = f.now.Add(-c.age)
			d := f.start()
			f.run(2 * interval)
			testkit.Between(t, "the low priority's scale", d.Gate().Scale(Low), c.scaleFrom, c.scaleTo)
			testkit.Between(t, "admitted a second", d.View().Admitted, c.admitted, c.admitted+200)
			testkit.Equal(t, "the budget is taken over", d.hasBudget(), false)
			testkit.Equal(t, "the state of format 1", old("read", "0")[0], stored)
			testkit.Equal(t, "there is a new state", f.server.Client.HExists(t.Context(), recordKey, "state3").Val(), true)
		})
	}
}

// In the stored state, /search is flooded and held to 9.4 in flight, and /home has just fallen silent.
func TestWhatIsTakenOverFromTheThirdRelease(t *testing.T) {
	stored := readFile(t, "testdata/release3-state.json")
	for name, c := range map[string]struct {
		age time.Duration
		cut bool
	}{
		"a recent state gives its baselines and its cut": {interval, true},
		"an old one gives only its baselines":            {2 * forgetAfter, false},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, latencySignal)
			old := f.released(release3)
			old("store", old("read", "1")[2], stored)
			f.turn = f.now.Add(-c.age)
			d := f.start()
			// No answer is late, so nothing but the stored state can cause a cut.
			for f.server.Client.HGet(t.Context(), recordKey, "state3").Val() == "" {
				claim := Claim{Priority: Normal, Key: 1, Cost: 1, Route: d.Gate().Route([]byte("GET"), nil, []byte("/search"))}
				if d.Gate().Admit(&claim, f.now) && f.now.UnixMilli()%20 == 0 {
					d.Gate().End(End{Tag: claim.Tag(), Seconds: 0.12, Requests: 1})
				}
				d.Tick(t.Context(), f.now)
				f.now = f.now.Add(5 * time.Millisecond)
			}
			state, ok := law.Decode(f.server.Client.HGet(t.Context(), recordKey, "state3").Val())
			testkit.Equal(t, "the new state opens", ok, true)
			search, home := state.Routes[3719952414], state.Routes[2375413050]
			testkit.Between(t, "the baseline of /search", search.Baseline.Mean(), 0.113, 0.12)
			testkit.Between(t, "the baseline of /home", home.Baseline.Mean(), 0.0233, 0.0234)
			testkit.Between(t, "the usual traffic of /home", home.Usual, 32, 33)
			testkit.Equal(t, "/search is cut", search.Cut(), c.cut)
			testkit.Equal(t, "/home is cut", home.Cut(), false)
			if c.cut {
				testkit.Between(t, "the limit of /search", search.Allowance.Limit, 5, 15)
			}
			testkit.Equal(t, "the third release's state", old("read", "0")[0], stored)
		})
	}
}
