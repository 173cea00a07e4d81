package sim

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
)

// Scores are those of one event on many services, in the order of their seeds.
type Scores []Score

// RunMany plays the trial on n services, from its seed on, and uses every core.
func (t Trial) RunMany(ctx context.Context, n int) (Scores, error) {
	scores, errs := make(Scores, n), make([]error, n)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				trial := t
				trial.Seed += uint64(i)
				scores[i], errs[i] = trial.Run(ctx)
			}
		})
	}
	workers.Wait()
	return scores, errors.Join(errs...)
}

// quantile returns the score that the given share of the services are under.
func (s Scores) quantile(share float64) float64 {
	overall := make([]float64, len(s))
	for i := range s {
		overall[i] = s[i].Overall
	}
	slices.Sort(overall)
	return overall[int(share*float64(len(s)))]
}

// String gives the median, the worst tenth and the worst.
func (s Scores) String() string {
	return fmt.Sprintf("median %.3f, worst tenth %.3f, worst %.3f", s.quantile(0.5), s.quantile(0.1), s.quantile(0))
}

// Count returns how many scores meet a condition.
func (s Scores) Count(meets func(Score) bool) (n int) {
	for _, score := range s {
		if meets(score) {
			n++
		}
	}
	return n
}

// CountAhead returns on how many services these scores exceed the others by more than a margin.
func (s Scores) CountAhead(others Scores, margin float64) (n int) {
	for i := range s {
		if s[i].Overall > others[i].Overall+margin {
			n++
		}
	}
	return n
}
