package sim

import (
	"slices"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/sampler"
)

// observed is what the service has done since its last report.
type observed struct {
	since     float64
	busy      float64 // the service's total, at since
	latencies []float64
	failed    int // of those
	refused   int
	probes    []float64 // latencies of the probes that came back
}

// A delivery is a reading on its way, for a source that lags.
type delivery struct {
	due    float64
	signal string
	add    func(*controller.Reading)
}

// report turns what was observed into readings, for any one daemon.
func (w *world) report() {
	seen := w.seen
	w.seen = observed{since: w.now, busy: w.service.busy}
	if w.phase.Silent || w.Service.ReportLoss > 0 && w.random.Float64() < w.Service.ReportLoss {
		return
	}
	d := w.alive()[w.random.IntN(len(w.alive()))]
	for _, spec := range w.Target.Specs {
		w.deliveries = append(w.deliveries, delivery{w.now + spec.Lag.Seconds(), spec.Name, w.measure(spec, seen, d)})
	}
	to := d.readings
	if w.law == AIMD {
		to = w.aimdReadings
	}
	w.deliveries = slices.DeleteFunc(w.deliveries, func(d delivery) bool {
		if d.due > w.now {
			return false
		}
		r := to[d.signal]
		d.add(&r)
		to[d.signal] = r
		return true
	})
}

func (w *world) measure(spec sampler.Spec, seen observed, to *daemon) func(*controller.Reading) {
	switch {
	case spec.Kind == controller.Latency && spec.Source == sampler.Probe:
		return levels(w.probeLatencies(spec, seen)...)
	case spec.Kind == controller.Latency && spec.Source == sampler.Prometheus && len(seen.latencies) > 0:
		return levels(percentile(slices.Clone(seen.latencies), 95))
	case spec.Kind == controller.Latency:
		latencies, requests := w.sample(seen.latencies)
		to.loop.Finished(latencies, requests, w.clock())
		return func(r *controller.Reading) {
			r.AddLatencies(latencies, requests)
			r.Failed += float64(seen.failed) * requests / max(1, float64(len(seen.latencies)))
		}
	case spec.Kind == controller.Errors:
		return func(r *controller.Reading) {
			r.AddErrors(float64(seen.failed+seen.refused), float64(seen.refused+len(seen.latencies)))
		}
	case spec.Kind == controller.CPU:
		own := (w.service.busy - seen.busy) / (w.now - seen.since) / float64(w.service.workers)
		return levels(max(w.phase.CPU, min(1, own+w.phase.Neighbour)))
	case spec.Kind == controller.Memory:
		return levels(w.memory())
	}
	return levels(float64(len(w.service.waiting)))
}

// sample returns the latencies that a report holds, and how many requests it says they stand for.
func (w *world) sample(all []float64) (latencies []float64, requests float64) {
	latencies = all
	if most := w.Service.ReportMost; most > 0 && len(all) > most {
		w.random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
		latencies = all[:most]
	}
	if w.Service.Uncounted {
		return latencies, float64(len(latencies))
	}
	return latencies, float64(len(all))
}

func levels(values ...float64) func(*controller.Reading) {
	return func(r *controller.Reading) {
		for _, v := range values {
			r.AddLevel(v)
		}
	}
}

// probeLatencies gives what a prober reads: the probes that came back, or the
// age of one that is already too slow, up to its timeout.
func (w *world) probeLatencies(spec sampler.Spec, seen observed) []float64 {
	if len(w.probes) > 0 && w.now-w.probes[0] > spec.Threshold {
		return []float64{min(w.now-w.probes[0], spec.Timeout.Seconds())}
	}
	return seen.probes
}

func (w *world) memory() float64 {
	used := 0.5
	if w.Service.MemoryRequests > 0 {
		used += 0.5 * float64(w.service.inside()) / w.Service.MemoryRequests
	}
	return min(1, max(used, w.phase.Memory))
}

func (w *world) probed() bool {
	return slices.ContainsFunc(w.Target.Specs, func(s sampler.Spec) bool { return s.Source == sampler.Probe })
}
