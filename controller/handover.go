package controller

import (
	"math"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

const (
	// A daemon that has kept stepping ignores a stored state that is older than staleIntervals. A daemon
	// that has just started ignores one that is older than forgetAfter.
	staleIntervals = 8
	forgetAfter    = time.Minute
)

// A publication is what a daemon stores on the board for the next step.
type publication struct {
	law.Sample
	// Alone is the state that the daemon reached by itself. It is set only just after an outage.
	Alone string `json:"alone,omitempty"`
}

// readPublications returns the samples of a turn, and the states that came with them.
func readPublications(texts []string) (samples []law.Sample, alone []law.State) {
	for _, text := range texts {
		p, ok := decode[publication](text)
		if !ok || p.Seconds <= 0 {
			continue
		}
		samples = append(samples, p.Sample)
		if s, ok := law.Decode(p.Alone); ok {
			alone = append(alone, s)
		}
	}
	return samples, alone
}

// bestInformed returns the state to continue from after an outage. That is the state with the most recent
// readings, because a service may report to only some daemons. If the fleet has kept stepping, its state
// is replaced only by one whose readings are clearly more recent.
func bestInformed(t *law.Target, fleet law.State, keptStepping bool, alone []law.State) law.State {
	best, least := fleet, math.Inf(1)
	if keptStepping {
		least = silence(t, &fleet) - (staleIntervals * t.Interval).Seconds()
	}
	for i := range alone {
		if seconds := silence(t, &alone[i]); seconds < least {
			best, least = alone[i], seconds
		}
	}
	return best
}

// silence adds up the seconds since each signal was last read, with at most forgetAfter for each signal.
func silence(t *law.Target, s *law.State) (seconds float64) {
	for _, sig := range t.Signals {
		since := forgetAfter.Seconds()
		if at := s.Signals[sig.Name].SeenAt; at > 0 {
			since = min(since, s.Clock-at)
		}
		seconds += since
	}
	return seconds
}
