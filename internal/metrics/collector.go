package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/limiter"
)

const prefix = "adaptived_"

type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func gauge(name, help string, labels ...string) metric {
	return metric{prometheus.NewDesc(prefix+name, help, labels, nil), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) metric {
	return metric{prometheus.NewDesc(prefix+name, help, labels, nil), prometheus.CounterValue}
}

var (
	checks        = counter("checks_total", "Checks by outcome. Peeks are not counted.", "policy", "reason", "source")
	unleased      = counter("unleased_checks_total", "Checks that needed a lease, but came from a proxy that cannot release one.", "policy")
	limitCapacity = gauge("limit_capacity", "A limit's capacity, as scaled.", "policy", "limit")
	limitRate     = gauge("limit_rate", "A limit's cost per second, as scaled.", "policy", "limit")

	scale        = gauge("scale", "The factor on adaptive limits; 1 is as configured.", "target", "priority")
	budget       = gauge("budget", "Cost per second that the fleet admits; +Inf while unlimited.", "target")
	admitted     = gauge("admitted", "Cost per second that the fleet has recently admitted.", "target")
	atFloor      = gauge("at_floor", "1 while a target is cut as far as allowed and still over a threshold.", "target")
	degraded     = gauge("degraded", "1 while a signal is over its threshold, and cutting does not help.", "target")
	pinned       = gauge("pinned", "1 while a target's scale is pinned by an operator.", "target")
	limitChanges = counter("limit_changes_total", "Control steps that moved a target's scales or budget.", "target", "direction", "signal")
	signal       = gauge("signal", "A signal, as a ratio or in seconds; absent while stale.", "target", "signal")
	threshold    = gauge("signal_threshold", "A signal's threshold, as a ratio or in seconds.", "target", "signal")
	stale        = gauge("signal_stale", "1 while a signal has no recent reading.", "target", "signal")
	usual        = gauge("signal_usual", "A signal's level on an ordinary day; absent until it is known.", "target", "signal")

	observing   = gauge("observing", "1 while a target is only observed, so that nothing is cut.", "target")
	wouldBudget = gauge("would_budget", "The budget that an observed target would have.", "target")
	wouldScale  = gauge("would_scale", "The scale that an observed target would have.", "target", "priority")
	wouldCut    = gauge("would_cut", "1 for the signal that would be cutting an observed target.", "target", "signal")

	logLines = counter("access_log_lines_total", "Access log lines from proxies; absent without server.access_logs.", "result")

	redisUp   = gauge("redis_up", "1 while every Redis node in use answers; absent without Redis.")
	instances = gauge("instances", "Daemons that share this Redis.")
	keys      = gauge("fallback_keys", "Keys in this daemon's memory.")
	evictions = counter("fallback_evictions_total", "Keys dropped from memory to stay within max_keys.")
	reloadOK  = gauge("config_last_reload_successful", "0 while the config file is invalid and an older one is in force.")
)

type collector struct{ engine *engine.Engine }

// Describe sends nothing, which lets the set of series change with the config.
func (collector) Describe(chan<- *prometheus.Desc) {}

type sink chan<- prometheus.Metric

func (s sink) put(m metric, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(m.desc, m.kind, value, labels...)
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s, health := sink(out), c.engine.Health()
	if health.Source != fallback.Memory {
		s.put(redisUp, oneIf(health.Source == fallback.Redis))
	}
	s.put(instances, float64(health.Instances))
	s.put(keys, float64(health.Keys))
	s.put(evictions, float64(health.Evictions))
	s.put(reloadOK, oneIf(c.engine.LastReload().OK))
	if logs := c.engine.AccessLogs; logs != nil {
		for result := range accesslog.Results {
			s.put(logLines, float64(logs.Count(result)), result.String())
		}
	}
	for _, p := range c.engine.Limiter.Policies() {
		s.policy(p, health.Source == fallback.Memory)
		if n := c.engine.Unleased(p.Name); n > 0 {
			s.put(unleased, float64(n), p.Name)
		}
	}
	for _, t := range c.engine.Targets() {
		s.target(t.Name, t.Loop.View())
	}
}

func (s sink) policy(p *limiter.Policy, inMemory bool) {
	p.Counts(func(reason limiter.Reason, source fallback.Source, n int64) {
		// The common series start at 0, so that rate() sees their first checks.
		common := reason == limiter.OK || reason == limiter.Limited || reason == limiter.Overload
		if n > 0 || common && inMemory == (source == fallback.Memory) {
			s.put(checks, float64(n), p.Name, reason.String(), source.String())
		}
	})
	for i, l := range p.InForce().Limits {
		s.put(limitCapacity, float64(l.Capacity), p.Name, p.Limits[i].Name)
		if !p.Limits[i].CountsLeases() {
			s.put(limitRate, l.Rate(), p.Name, p.Limits[i].Name)
		}
	}
}

func (s sink) target(name string, v controller.View) {
	s.put(budget, v.Budget, name)
	s.put(admitted, v.Admitted, name)
	s.put(atFloor, oneIf(v.Phase == controller.AtFloor), name)
	s.put(degraded, oneIf(v.Phase == controller.Degraded), name)
	s.put(pinned, oneIf(v.Phase == controller.Pinned), name)
	for p, priority := range v.Priorities {
		s.put(scale, priority.Scale, name, controller.Priority(p).String())
	}
	for i, sig := range v.Target.Signals {
		s.put(threshold, sig.Threshold, name, sig.Name)
		s.put(stale, oneIf(v.Signals[i].Stale), name, sig.Name)
		if !v.Signals[i].Stale {
			s.put(signal, v.Signals[i].Value, name, sig.Name)
		}
		if v.Signals[i].HasUsual {
			s.put(usual, v.Signals[i].Usual, name, sig.Name)
		}
	}
	for _, r := range v.Routes {
		s.route(name, r)
	}
	s.put(observing, oneIf(v.Would != nil), name)
	if v.Would != nil {
		s.would(name, v.Would, v.Target.Signals)
	}
	for move, n := range v.Moves {
		direction := "up"
		if move.Down {
			direction = "down"
		}
		s.put(limitChanges, float64(n), name, direction, move.Signal)
	}
}

func (s sink) would(name string, w *controller.Would, signals []controller.Signal) {
	s.put(wouldBudget, w.Budget, name)
	for p, scale := range w.Scales {
		s.put(wouldScale, scale, name, controller.Priority(p).String())
	}
	cutting := w.Phase == controller.Limiting || w.Phase == controller.AtFloor
	for _, sig := range signals {
		s.put(wouldCut, oneIf(cutting && sig.Name == w.Signal), name, sig.Name)
	}
}

func oneIf(on bool) float64 {
	if on {
		return 1
	}
	return 0
}
