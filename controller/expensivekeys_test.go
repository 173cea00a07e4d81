package controller

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestAKeyIsExpensiveWhileMostOfItsRequestsAreSlow(t *testing.T) {
	key := Tag{2, [3]byte{1, 0, 0}}
	rival := Tag{2, [3]byte{1, 0, 1}} // has the same slot
	for _, c := range []struct {
		name, requests string // S is slow and f fast; R and r are the rival's
		expensive      bool
	}{
		{"one slow request is chance", "S", false},
		{"two are not", "SS", true},
		{"fast ones count against them", "SfSfSfSf", false},
		{"seven fast requests undo any number of slow ones", strings.Repeat("S", 100) + "fffffff", false},
		{"six do not", strings.Repeat("S", 100) + "ffffff", true},
		{"a rival's fast requests change nothing", "SSSrrrr", true},
		{"a rival's slow ones take the slot", "SSSRRRRRR", false},
		{"a rival's score is not the key's", "RRRRS", false},
	} {
		d := new(expensiveKeys)
		for _, r := range c.requests {
			d.note(map[rune]Tag{'S': key, 'f': key, 'R': rival, 'r': rival}[r], r == 'S' || r == 'R')
		}
		testkit.Equal(t, c.name, d.has(key), c.expensive)
		testkit.Equal(t, c.name+", on another route", d.has(Tag{4, key.Key}), false)
	}
}

func TestAnExpensiveKeyIsCountedSeparatelyFromItsRoute(t *testing.T) {
	s := newService()
	phase := func(usual, ofKey3 time.Duration) (expensive []uint64) {
		s.latency = func(key uint64) time.Duration {
			if key == 3 {
				return ofKey3
			}
			return usual
		}
		s.run(t, 10*time.Second)
		route := s.Gate().Route([]byte("GET"), nil, []byte("/search"))
		for key := range uint64(10) {
			c := Claim{Key: keyHash(key), Route: route}
			if s.Gate().WouldAdmit(&c, s.now); c.Tag().Route != route {
				expensive = append(expensive, key)
			}
		}
		return expensive
	}
	const fast, slow = 20 * time.Millisecond, 600 * time.Millisecond
	testkit.Equal(t, "expensive keys while all are fast", len(phase(fast, fast)), 0)
	if expensive := phase(fast, slow); !slices.Equal(expensive, []uint64{3}) {
		t.Errorf("the expensive keys are %v, want only 3", expensive)
	}
	latencies := map[string]float64{}
	for _, r := range s.View().Routes {
		latencies[r.Name] = r.Latency
	}
	testkit.Between(t, "the route's latency", latencies["GET /search"], 0.019, 0.025)
	testkit.Between(t, "the latency of its expensive keys", latencies["GET /search (expensive keys)"], 0.55, 0.65)
	testkit.Equal(t, "expensive keys once it is fast again", len(phase(fast, fast)), 0)
	testkit.Equal(t, "expensive keys when all are slow", len(phase(slow, slow)), 0)
}

func TestAKeyIsExpensiveOnlyComparedWithOtherKeys(t *testing.T) {
	key := Tag{2, [3]byte{1}}
	for _, c := range []struct {
		name, before string // the keys of the fast requests that come before the key's slow ones
		expensive    bool
	}{
		{"a new route's only key", "", false},
		{"an old route's only key", strings.Repeat("\x01", 50), false},
		{"after one stray request", strings.Repeat("\x01", 50) + "a", false},
		{"among other keys", "abcdefgh", true},
	} {
		g := &Gate{threshold: 0.2}
		for _, other := range []byte(c.before) {
			g.End(End{Tag: Tag{key.Route, [3]byte{other}}, Seconds: 0.02, Requests: 1})
		}
		for i := range 5 {
			g.End(End{Tag: key, Seconds: float64(1 + i), Requests: 1})
		}
		testkit.Equal(t, c.name, g.expensive.has(key), c.expensive)
	}
}
