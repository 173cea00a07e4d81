package controller

import (
	"math"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

const (
	// A stored state older than staleIntervals gives way to the state of a daemon that kept
	// stepping. After forgetAfter, it also gives way to that of a daemon that has just started.
	staleIntervals = 8
	forgetAfter    = time.Minute
)

// A posting is what a daemon leaves on the board for the next step.
type posting struct {
	law.Sample
	// Alone is the state that the daemon reached without the board, if it is just back from an outage.
	Alone string `json:"alone,omitempty"`
}

// readPostings returns the samples of a turn, and the states that came with them.
func readPostings(texts []string) (samples []law.Sample, alone []law.State) {
	for _, text := range texts {
		p, ok := decode[posting](text)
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

// bestInformed returns the state to go on from after an outage: the one that has heard its signals
// most lately, as a service may report to only some daemons. If the fleet has kept stepping, its
// state gives way only to one that is clearly better informed.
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

// silence adds up the seconds since each signal was last read, counting at most forgetAfter for one.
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
