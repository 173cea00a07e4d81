package law

import (
	"encoding/base64"
	"reflect"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// fill gives every number in v a value of its own, so that a field that is not stored shows.
func fill(v reflect.Value, next *int) {
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i), next)
		}
	case reflect.Array:
		for i := range v.Len() {
			fill(v.Index(i), next)
		}
	case reflect.Float64:
		*next++
		v.SetFloat(float64(*next))
	default:
	}
}

func TestEveryFieldOfARouteIsStored(t *testing.T) {
	route := &Route{Name: "GET /ü", State: Held, CutID: 300, flight: flight{Admitted: []float64{3, 0, 1000}}}
	sample := RouteSample{Name: "GET /", Running: map[uint32]float64{1 << 31: 7}}
	fill(reflect.ValueOf(route).Elem(), new(int))
	fill(reflect.ValueOf(&sample).Elem(), new(int))

	states, samples := RouteStates{1<<32 - 1: route, 0: {flight: flight{Admitted: []float64{}}}}, RouteSamples{5: sample}
	var gotStates RouteStates
	var gotSamples RouteSamples
	text, _ := states.MarshalText()
	testkit.OK(t, gotStates.UnmarshalText(text))
	text, _ = samples.MarshalText()
	testkit.OK(t, gotSamples.UnmarshalText(text))
	if !reflect.DeepEqual(gotStates, states) || !reflect.DeepEqual(gotSamples, samples) {
		t.Errorf("got %+v and %+v, want %+v and %+v", gotStates[1<<32-1], gotSamples, route, samples)
	}
}

func TestRoutesThatAreCutShortAreRefused(t *testing.T) {
	text, _ := warm().Routes.MarshalText()
	whole, _ := base64.StdEncoding.AppendDecode(nil, text)
	for n := 1; n < len(whole); n++ {
		testkit.Equal(t, "error", new(RouteStates).UnmarshalText(base64.StdEncoding.AppendEncode(nil, whole[:n])), errDamaged)
	}
}
