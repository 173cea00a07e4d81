// Package metrics exposes a daemon to Prometheus. Except for the histograms and the failure counts,
// metrics are read from the engine at scrape time. So they cost a check nothing, and a series disappears
// with the policy or target that it describes.
package metrics

import (
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/adaptived/adaptived/internal/engine"
)

// Metrics are one daemon's metrics.
type Metrics struct {
	check, redis prometheus.Histogram
	failures     failures
}

// New returns the metrics, ready to observe.
func New() *Metrics {
	histogram := func(name, help string) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: prefix + name, Help: help,
			Buckets: []float64{.00005, .0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, 1},
		})
	}
	m := &Metrics{
		check: histogram("check_duration_seconds", "Time to decide a request."),
		redis: histogram("redis_duration_seconds", "Time of a round trip to Redis for a batch of checks or a probe."),
	}
	for _, kind := range commonFailures {
		m.failures.counts.Store(kind, new(atomic.Int64))
	}
	return m
}

// ObserveCheck records the time that a decision took.
func (m *Metrics) ObserveCheck(d time.Duration) { m.check.Observe(d.Seconds()) }

// ObserveRedis records the time that a round trip took.
func (m *Metrics) ObserveRedis(d time.Duration) { m.redis.Observe(d.Seconds()) }

// Handler serves these metrics, and those that are read from e.
func (m *Metrics) Handler(e *engine.Engine) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(m.check, m.redis, &m.failures, collector{e},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}
