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

func (s *simulation) startSignals() {
	scrapes := map[string]*controller.Reading{}
	for _, spec := range s.Target.Specs {
		switch {
		case spec.Source == sampler.Probe:
			s.every(0.1, s.Target.Interval.Seconds(), s.probe)
		case spec.Source == sampler.Prometheus && spec.Lag > 0:
			scrapes[spec.Name] = s.startScraping(spec)
		}
	}
	// The offset keeps reports from coinciding with the control loops' steps.
	s.every(0.013, cmp.Or(s.Service.ReportEvery.Seconds(), 0.05), func() { s.report(scrapes) })
}

func (s *simulation) probe() {
	began := s.now
	accepted := s.serve(0, new(bool), func(bool) {
		s.probes = slices.DeleteFunc(s.probes, func(start float64) bool { return start <= began })
		s.seen.probes = append(s.seen.probes, s.now-began)
	})
	if accepted {
		s.probes = append(s.probes, began)
	}
}

// startScraping models Prometheus. Each scrape takes what was added to the returned reading since
// the last scrape. Queries get that value until the next scrape.
func (s *simulation) startScraping(spec sampler.Spec) *controller.Reading {
	var (
		open, scraped controller.Reading
		signal        = spec.Signal
	)
	signal.Percentile = 95
	s.every(spec.Lag.Seconds(), spec.Lag.Seconds(), func() { scraped, open = open, controller.Reading{} })
	s.every(1, 1, func() {
		if value, ok := scraped.Value(signal); ok && !s.phase.Silent {
			s.record(s.alive()[0], spec, func(r *controller.Reading) { r.AddLevel(value) })
		}
	})
	return &open
}

// report turns what was observed into readings, and gives them to a random daemon.
func (s *simulation) report(scrapes map[string]*controller.Reading) {
	s.server.advance()
	seen := s.seen
	s.seen = observed{since: s.now, busy: s.server.busy}
	if s.phase.Silent || s.Service.ReportLoss > 0 && s.random.Float64() < s.Service.ReportLoss {
		return
	}
	d := s.alive()[s.random.IntN(len(s.alive()))]
	for _, spec := range s.Target.Specs {
		if add := s.measure(spec, seen, d); scrapes[spec.Name] != nil {
			add(scrapes[spec.Name])
		} else {
			s.record(d, spec, add)
		}
	}
}

func (s *simulation) record(d *daemon, spec sampler.Spec, add func(*controller.Reading)) {
	to := d.readings
	if s.law == AIMD {
		to = s.aimd.readings
	}
	r := to[spec.Name]
	add(&r)
	to[spec.Name] = r
}

func (s *simulation) measure(spec sampler.Spec, seen observed, to *daemon) func(*controller.Reading) {
	switch {
	case spec.Kind == controller.Latency && spec.Source == sampler.Probe:
		return levels(s.probeLatencies(spec, seen)...)
	case spec.Kind == controller.Latency:
		report := s.reportOf(seen)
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
		own := (s.server.busy - seen.busy) / (s.now - seen.since) / float64(s.server.workers)
		return levels(max(s.phase.CPU, min(1, own+s.phase.Neighbour)))
	case spec.Kind == controller.Memory:
		return levels(s.memory())
	}
	return levels(float64(len(s.server.waiting)))
}

// reportOf returns the report that the service's reporter would send.
func (s *simulation) reportOf(seen observed) sampler.Report {
	r := seen.Report
	for _, tag := range seen.refused {
		r.Unanswered = append(slices.Clip(r.Unanswered), sampler.Unanswered{Failed: true, Tag: tag})
	}
	if most := s.Service.ReportMost; most > 0 && len(r.Latencies) > most {
		s.random.Shuffle(len(r.Latencies), func(i, j int) {
			r.Latencies[i], r.Latencies[j], r.Tags[i], r.Tags[j] = r.Latencies[j], r.Latencies[i], r.Tags[j], r.Tags[i]
		})
		if !s.Service.Uncounted {
			r.Requests = len(r.Latencies)
		}
		r.Latencies, r.Tags = r.Latencies[:most], r.Tags[:most]
	}
	if s.Service.Reporter == Middleware {
		r.InFlight = maps.Clone(s.inFlight)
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
func (s *simulation) probeLatencies(spec sampler.Spec, seen observed) []float64 {
	if len(s.probes) > 0 && s.now-s.probes[0] > spec.Threshold {
		return []float64{min(s.now-s.probes[0], spec.Timeout.Seconds())}
	}
	return seen.probes
}

func (s *simulation) memory() float64 {
	used := 0.5
	if s.Service.MemoryRequests > 0 {
		used += 0.5 * float64(s.inside) / s.Service.MemoryRequests
	}
	return min(1, max(used, s.phase.Memory))
}
