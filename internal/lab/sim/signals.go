package sim

import (
	"cmp"
	"maps"
	"slices"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/sampler"
)

// observed is what the service has done since its last report.
type observed struct {
	sampler.Report
	refused []controller.Tag
	since   float64
	busy    float64   // the server's total, at since
	probes  []float64 // latencies of the probes that came back
}

func (o *observed) add(tag controller.Tag, seconds float64, failed bool) {
	o.Latencies, o.Tags = append(o.Latencies, seconds), append(o.Tags, tag)
	if failed {
		o.Errors++
	}
}

func (w *world) startSignals() {
	scrapes := map[string]*controller.Reading{}
	for _, spec := range w.Target.Specs {
		switch {
		case spec.Source == sampler.Probe:
			w.every(0.1, w.Target.Interval.Seconds(), w.probe)
		case spec.Source == sampler.Prometheus && spec.Lag > 0:
			scrapes[spec.Name] = w.startScraping(spec)
		}
	}
	// The offset keeps reports from coinciding with the control loops' steps.
	w.every(0.013, cmp.Or(w.Service.ReportEvery.Seconds(), 0.05), func() { w.report(scrapes) })
}

func (w *world) probe() {
	began := w.now
	accepted := w.serve(0, new(bool), func(bool) {
		w.probes = slices.DeleteFunc(w.probes, func(start float64) bool { return start <= began })
		w.seen.probes = append(w.seen.probes, w.now-began)
	})
	if accepted {
		w.probes = append(w.probes, began)
	}
}

// startScraping models Prometheus. Each scrape takes what was added to the returned reading since
// the last scrape. Queries get that value until the next scrape.
func (w *world) startScraping(spec sampler.Spec) *controller.Reading {
	var (
		open, scraped controller.Reading
		signal        = spec.Signal
	)
	signal.Percentile = 95
	w.every(spec.Lag.Seconds(), spec.Lag.Seconds(), func() { scraped, open = open, controller.Reading{} })
	w.every(1, 1, func() {
		if value, ok := scraped.Value(signal); ok && !w.phase.Silent {
			w.record(w.alive()[0], spec, func(r *controller.Reading) { r.AddLevel(value) })
		}
	})
	return &open
}

// report turns what was observed into readings, and gives them to a random daemon.
func (w *world) report(scrapes map[string]*controller.Reading) {
	w.server.advance()
	seen := w.seen
	w.seen = observed{since: w.now, busy: w.server.busy}
	if w.phase.Silent || w.Service.ReportLoss > 0 && w.random.Float64() < w.Service.ReportLoss {
		return
	}
	d := w.alive()[w.random.IntN(len(w.alive()))]
	for _, spec := range w.Target.Specs {
		if add := w.measure(spec, seen, d); scrapes[spec.Name] != nil {
			add(scrapes[spec.Name])
		} else {
			w.record(d, spec, add)
		}
	}
}

func (w *world) record(d *daemon, spec sampler.Spec, add func(*controller.Reading)) {
	to := d.readings
	if w.law == AIMD {
		to = w.aimd.readings
	}
	r := to[spec.Name]
	add(&r)
	to[spec.Name] = r
}

func (w *world) measure(spec sampler.Spec, seen observed, to *daemon) func(*controller.Reading) {
	switch {
	case spec.Kind == controller.Latency && spec.Source == sampler.Probe:
		return levels(w.probeLatencies(spec, seen)...)
	case spec.Kind == controller.Latency:
		report := w.reportOf(seen)
		if spec.Source == sampler.Reports {
			report.Tell(to.loop.Gate())
		}
		return func(r *controller.Reading) {
			r.AddLatencies(report.Latencies, float64(report.Requests))
			for _, u := range seen.Unanswered {
				r.AddLatency(u.Waited)
			}
		}
	case spec.Kind == controller.Errors:
		return func(r *controller.Reading) {
			r.AddErrors(float64(seen.Errors+len(seen.refused)), float64(len(seen.refused)+len(seen.Latencies)))
		}
	case spec.Kind == controller.CPU:
		own := (w.server.busy - seen.busy) / (w.now - seen.since) / float64(w.server.workers)
		return levels(max(w.phase.CPU, min(1, own+w.phase.Neighbour)))
	case spec.Kind == controller.Memory:
		return levels(w.memory())
	}
	return levels(float64(len(w.server.waiting)))
}

// reportOf returns the report that the service's reporter would send.
func (w *world) reportOf(seen observed) sampler.Report {
	r := seen.Report
	for _, tag := range seen.refused {
		r.Unanswered = append(slices.Clip(r.Unanswered), sampler.Unanswered{Failed: true, Tag: tag})
	}
	if most := w.Service.ReportMost; most > 0 && len(r.Latencies) > most {
		w.random.Shuffle(len(r.Latencies), func(i, j int) {
			r.Latencies[i], r.Latencies[j], r.Tags[i], r.Tags[j] = r.Latencies[j], r.Latencies[i], r.Tags[j], r.Tags[i]
		})
		if !w.Service.Uncounted {
			r.Requests = len(r.Latencies)
		}
		r.Latencies, r.Tags = r.Latencies[:most], r.Tags[:most]
	}
	if w.Service.Reporter == Middleware {
		r.InFlight = maps.Clone(w.inFlight)
	}
	return r
}

func levels(values ...float64) func(*controller.Reading) {
	return func(r *controller.Reading) {
		for _, v := range values {
			r.AddLevel(v)
		}
	}
}

// probeLatencies gives what a prober reads: the latencies of the probes that came back, or the
// age of an unanswered probe that is already over the threshold, capped at the timeout.
func (w *world) probeLatencies(spec sampler.Spec, seen observed) []float64 {
	if len(w.probes) > 0 && w.now-w.probes[0] > spec.Threshold {
		return []float64{min(w.now-w.probes[0], spec.Timeout.Seconds())}
	}
	return seen.probes
}

func (w *world) memory() float64 {
	used := 0.5
	if w.Service.MemoryRequests > 0 {
		used += 0.5 * float64(w.inside) / w.Service.MemoryRequests
	}
	return min(1, max(used, w.phase.Memory))
}
