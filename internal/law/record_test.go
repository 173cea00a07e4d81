package law

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestAFormat1StateCarriesOn(t *testing.T) {
	text, err := os.ReadFile("../lab/e2e/testdata/format1-state.json")
	testkit.OK(t, err)
	api, fresh := target(latency), NewState()
	s, ok := Decode(string(text), api, &fresh)
	testkit.Equal(t, "read", ok, true)
	testkit.Equal(t, "stage", s.Tracks["latency"].Stage, Holding)

	// Written again, it has every field of format 1 that means something for a latency.
	var was, is map[string]any
	testkit.OK(t, json.Unmarshal(text, &was))
	testkit.OK(t, json.Unmarshal([]byte(s.Encode()), &is))
	track := func(record map[string]any) map[string]any {
		return record["tracks"].(map[string]any)["latency"].(map[string]any)
	}
	for name, value := range track(was) {
		if value != 0.0 && name != "level" {
			testkit.Equal(t, name, track(is)[name], value)
		}
	}
	delete(was, "tracks")
	for name, value := range was {
		a, _ := json.Marshal(value)
		b, _ := json.Marshal(is[name])
		testkit.Equal(t, name, string(b), string(a))
	}

	in := Sample{Daemons: 1, Readings: map[string]Reading{"latency": answered(125, 0.05)}}
	in.Counts[HeavyLane(Low)] = Flow{Admitted: 125, Shed: 280}
	testkit.Between(t, "the next budget", Step(api, s, in, tick, nil).Budget, 480, 580)
}

func TestFormat1NeverSeesAPhaseThatItCannotShow(t *testing.T) {
	api := target(latency)
	s := degraded(api)
	testkit.Equal(t, "stored as healthy", strings.Contains(s.Encode(), `"phase":"healthy"`), true)
	again, _ := Decode(s.Encode(), api, &State{})
	testkit.Equal(t, "read back", again.Phase, Degraded)
}

func TestAnExcuseOutlastsAStepByFormat1(t *testing.T) {
	api := target(latency)
	s := degraded(api)
	var fields map[string]json.RawMessage
	testkit.OK(t, json.Unmarshal([]byte(s.Encode()), &fields))
	delete(fields, "signals")
	delete(fields, "degraded")
	text, err := json.Marshal(fields)
	testkit.OK(t, err)
	stored, _ := Decode(string(text), api, &s)
	testkit.Equal(t, "phase", serve(api, stored, 0.3, 2).Phase, Degraded)
}
