package engine

import (
	"log/slog"
	"sync"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/sampler"
)

// A signal counts as missing if it is still unread after traffic has lasted for its lag,
// plus graceSeconds, plus graceIntervals of the target's interval.
const graceSeconds, graceIntervals = 5, 4

// missingSignals finds the signals that have never been read, although their target has traffic. Such a
// signal protects nothing, and yet the target looks healthy.
type missingSignals struct {
	mu      sync.Mutex
	traffic map[string]float64 // seconds of traffic so far, for each signal not yet read
	advice  map[string]string  // by signal, once it is missing
}

// findMissingSignals is called each second.
func (e *Engine) findMissingSignals() {
	current := e.live.Load()
	for i, t := range current.targets {
		t.missing.update(t.Loop.View(), current.config.Targets[i], e.AccessLogs != nil, e.opts.Log)
	}
}

func (m *missingSignals) update(v controller.View, c config.Target, accessLogs bool, log *slog.Logger) {
	m.mu.Lock()
	defer m.mu.Unlock()
	traffic, advice := map[string]float64{}, map[string]string{}
	for i, spec := range c.Specs {
		if i >= len(v.Signals) || v.Signals[i].Seen { // the config and the loop's view differ briefly during a reload
			continue
		}
		traffic[spec.Name] = m.traffic[spec.Name]
		if v.Admitted > 0 {
			traffic[spec.Name]++
		}
		if traffic[spec.Name] < graceSeconds+spec.Lag.Seconds()+graceIntervals*c.Interval.Seconds() {
			continue
		}
		advice[spec.Name] = adviceFor(spec, accessLogs)
		if m.advice[spec.Name] == "" {
			log.Warn(advice[spec.Name], "target", c.Name, "signal", spec.Name)
		}
	}
	m.traffic, m.advice = traffic, advice
}

func (m *missingSignals) adviceOn(signal string) (advice string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.advice[signal]
}

func adviceFor(spec sampler.Spec, accessLogs bool) string {
	text := "There is traffic, but " + spec.Name + " has never been read, so it protects nothing: "
	switch {
	case spec.Source != sampler.Reports:
		return text + "its source, " + string(spec.Source) + ", gives no value."
	case spec.Kind == controller.CPU || spec.Kind == controller.Memory:
		return text + "no POST /report has included it."
	case accessLogs:
		return text + "use the middleware or POST /report, or have the proxy send its access log as the files in deploy/ do."
	}
	return text + "use the middleware or POST /report, or set server.access_logs for a proxy's log."
}
