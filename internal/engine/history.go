package engine

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/limiter"
)

// historyLength is five minutes of moments, so that a newly opened status page shows the recent past.
const historyLength = 300

// A Moment is one second of the status page's charts.
type Moment struct {
	At      int64                   `json:"at_ms"`
	Checks  Rates                   `json:"checks"`
	Targets map[string]TargetMoment `json:"targets"`
}

// A TargetMoment is one target's part of a Moment.
type TargetMoment struct {
	Budget  *float64            `json:"budget"`
	Rates   Rates               `json:"rates"`
	Scales  ByPriority          `json:"scales"`
	Would   *Would              `json:"would"`
	Signals map[string]*float64 `json:"signals"`
}

type history struct {
	mu      sync.Mutex
	moments []Moment // oldest first
}

func (h *history) read() []Moment {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.moments)
}

func (h *history) add(m Moment) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.moments = append(h.moments, m)
	if len(h.moments) > historyLength {
		h.moments = h.moments[1:]
	}
}

// recordHistory adds a moment to the history each second, until ctx ends. It also looks for missing
// signals.
func (e *Engine) recordHistory(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	before, last := e.totals(), time.Now()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		totals, now := e.totals(), time.Now()
		// Totals fall when a reload removes a policy.
		rate := func(n, was float64) float64 { return round(max(0, n-was) / now.Sub(last).Seconds()) }
		m := Moment{
			At:      now.UnixMilli(),
			Checks:  Rates{rate(totals.Allowed, before.Allowed), rate(totals.Limited, before.Limited), rate(totals.Shed, before.Shed)},
			Targets: map[string]TargetMoment{},
		}
		for _, t := range e.targetStatuses(StatusOptions{}) {
			signals := map[string]*float64{}
			for _, s := range t.Signals {
				signals[s.Name] = s.Value
			}
			m.Targets[t.Name] = TargetMoment{t.Budget, t.Rates, t.Scales, t.Would, signals}
		}
		e.history.add(m)
		e.findMissingSignals()
		before, last = totals, now
	}
}

// totals counts the checks so far.
func (e *Engine) totals() (sum Rates) {
	for _, p := range e.Limiter.Policies() {
		p.Counts(func(reason limiter.Reason, _ fallback.Source, n int64) {
			switch {
			case reason.Allows():
				sum.Allowed += float64(n)
			case reason == limiter.Overload:
				sum.Shed += float64(n)
			default:
				sum.Limited += float64(n)
			}
		})
	}
	return sum
}
