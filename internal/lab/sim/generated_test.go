package sim

import (
	"flag"
	"math"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

var (
	services  = flag.Int("services", 10, "how many services are generated for each event; the manual's figures are from 200")
	firstSeed = flag.Uint64("first", 1000, "the seed of the first generated service; the law was tuned on seeds under 1000")
	inFleet   = flag.Bool("fleet", false, "also run the generated services with three daemons")
)

// A bar is the lowest score that passes, for the median service and for the service at the worst tenth.
type bar struct{ median, worstTenth float64 }

var bars = map[string]bar{
	"steady": {0.995, 0.999}, "start": {0.995, 0.995}, "pause": {0.995, 0.995}, "popular-route": {0.995, 0.995},
	"new-slow-route": {0.995, 0.995}, "busier": {0.995, 0.97}, "slow-dependency": {0.995, 0.95}, "cold-cache": {0.995, 0.95},
	"flood-all": {0.95, 0.80}, "lost-capacity": {0.95, 0.80}, "flood-route": {0.98, 0.90}, "slow-query": {0.80, 0.55},
	"own-pool": {0.90, 0.70}, "second-pool": {0.98, 0.90}, "two-pools": {0.85, 0.55}, "ramp": {0.90, 0.80},
	"flood-all,start": {0.95, 0.60}, "flood-all,thrash": {0.90, 0.30}, "flood-route,cache": {0.95, 0.60},
}

// barFor returns an event's bar. On another kind of service, the event has the same bar unless it is listed.
func barFor(e Event) bar {
	if b, ok := bars[e.Name]; ok {
		return b
	}
	name, _, _ := strings.Cut(e.Name, ",")
	return bars[name]
}

// A quantile of a few services is mostly chance. So a sample passes unless more of its services are under
// the bar than chance explains, by two standard deviations.
func checkQuantile(t *testing.T, what string, scores Scores, share, least float64) {
	t.Helper()
	n := float64(len(scores))
	allowed := share*n + 2*math.Sqrt(n*share*(1-share))
	testkit.Between(t, what, float64(scores.Count(func(s Score) bool { return s.Overall < least })), 0, allowed)
}

func TestGeneratedServices(t *testing.T) {
	var harmless, harmed int
	for _, e := range Events {
		t.Run(e.Name, func(t *testing.T) {
			one, b := playAll(t, Trial{Event: e}), barFor(e)
			t.Logf("one daemon: %v", one)
			checkQuantile(t, "services under the median's bar", one, 0.5, b.median)
			checkQuantile(t, "services under the worst tenth's bar", one, 0.1, b.worstTenth)
			if e.Overload {
				behind := playAll(t, Trial{Event: e, NoLimiter: true}).CountAhead(one, 0.02)
				t.Logf("services more than 0.02 behind no limiter: %d", behind)
				testkit.Between(t, "services behind no limiter", behind, 0, mostBehind(e, len(one)))
			} else {
				n := one.Count(func(s Score) bool { return s.WorstRoute < 0.9 })
				t.Logf("services with a route under 0.9: %d", n)
				harmless, harmed = harmless+len(one), harmed+n
			}
			if *inFleet {
				three := playAll(t, Trial{Event: e, Daemons: uneven})
				t.Logf("three daemons: %v", three)
				checkQuantile(t, "services under the median's bar, with three daemons", three, 0.5, b.median-0.03)
				checkQuantile(t, "services under the worst tenth's bar, with three daemons", three, 0.1, b.worstTenth-0.03)
			}
		})
	}
	testkit.Between(t, "services without an overload that have a route under 0.9", harmed, 0, harmless/50)
}

// mostBehind returns how many services may do worse than with no limiter. A cache's hits never queue, so
// with no limiter they are all answered, while the law cannot tell them from the misses that it must refuse.
func mostBehind(e Event, services int) int {
	if strings.HasSuffix(e.Name, ",cache") {
		return services / 5
	}
	return 0
}

func playAll(t *testing.T, trial Trial) Scores {
	t.Helper()
	trial.Seed = *firstSeed
	scores, err := trial.RunMany(t.Context(), *services)
	testkit.OK(t, err)
	return scores
}
