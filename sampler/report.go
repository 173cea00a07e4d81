package sampler

import (
	"slices"
	"time"

	"github.com/adaptived/adaptived/controller"
)

// A Report holds the measurements that one instance of a service sends.
type Report struct {
	Instance  string
	Policy    string    // the policy that the report names in place of a target, if any
	Latencies []float64 // seconds, for each request since the last report, or for a random sample
	Requests  int       // how many requests the sample stands for; 0 if Latencies has them all
	Errors    int       // how many of those requests failed
	CPU       *float64  // ratios; nil when not reported
	Memory    *float64

	Unanswered []Unanswered // requests that are not counted in the fields above

	// Tags is empty, or has the tag of each of Latencies.
	Tags []controller.Tag
	// InFlight is how many requests the instance is still working on, by route. It is nil if
	// the instance does not say.
	InFlight map[controller.RouteID]int
}

// Unanswered is a request that ended before the service answered it.
type Unanswered struct {
	Waited float64 // seconds
	Failed bool    // it was refused or timed out; otherwise its client disconnected
	Tag    controller.Tag
}

const (
	maxInstances = 1024
	// An instance's CPU or memory counts for levelTTL after its report.
	levelTTL = 2 * time.Second
)

// Report records a report that was made at now. Memory stays bounded whatever is sent: a signal keeps only
// a histogram, or one level for each of at most 1,024 instances.
func (s *Sampler) Report(report Report, now time.Time) {
	for _, spec := range s.specs {
		if spec.Source != Reports {
			continue
		}
		switch spec.Kind {
		case controller.Latency:
			s.record(spec, func(r *controller.Reading) { report.addLatencies(r, spec.Threshold) })
		case controller.Errors:
			s.record(spec, report.addErrors)
		case controller.CPU:
			s.setLevel(spec, report.Instance, report.CPU, now)
		case controller.Memory:
			s.setLevel(spec, report.Instance, report.Memory, now)
		case controller.Custom:
		}
	}
}

// TimesReports reports whether the latency signal comes from reports.
func (s *Sampler) TimesReports() bool {
	return slices.ContainsFunc(s.specs, func(spec Spec) bool { return spec.Kind == controller.Latency && spec.Source == Reports })
}

// Tell passes the report's finished requests to a gate, so that the gate can count the requests in flight.
func (report *Report) Tell(g *controller.Gate) {
	timed := float64(len(report.Latencies))
	requests := max(timed, float64(report.Requests))
	for i, seconds := range report.Latencies {
		end := controller.End{Seconds: seconds, Requests: requests / timed, Failed: min(1, float64(report.Errors)/requests)}
		if i < len(report.Tags) {
			end.Tag = report.Tags[i]
		}
		g.End(end)
	}
	for _, u := range report.Unanswered {
		g.End(controller.End{Tag: u.Tag, Seconds: u.Waited, Requests: 1, Failed: 1, Unanswered: true})
	}
	g.Running(report.Instance+"\x00"+report.Policy, report.InFlight)
}

func (report *Report) addLatencies(r *controller.Reading, threshold float64) {
	r.AddLatencies(report.Latencies, float64(report.Requests))
	// If there are more errors than timed requests, the errors belong to requests without a latency. They
	// are then not counted as failed latencies.
	if len(report.Latencies) > 0 && report.Errors <= max(len(report.Latencies), report.Requests) {
		r.Failed += float64(report.Errors)
	}
	for _, u := range report.Unanswered {
		if u.Waited > threshold {
			// A request that waited past the threshold is certainly slow. After a shorter wait, its
			// latency is unknown.
			r.AddLatency(u.Waited)
			r.Failed++
		}
	}
}

func (report *Report) addErrors(r *controller.Reading) {
	r.AddErrors(float64(report.Errors), float64(max(len(report.Latencies), report.Requests, report.Errors)))
	for _, u := range report.Unanswered {
		if u.Failed {
			r.AddErrors(1, 1)
		}
	}
}

// levels holds each instance's latest level, so that one that reports often
// counts no more than the others.
type levels map[string]*level

type level struct {
	value  float64
	at     time.Time
	unread bool
}

func (s *Sampler) setLevel(spec Spec, instance string, value *float64, now time.Time) {
	if value == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.levels[spec.Name]
	if l == nil {
		l = levels{}
		s.levels[spec.Name] = l
	}
	if l[instance] == nil {
		for other := range l {
			if len(l) < maxInstances {
				break
			}
			delete(l, other)
		}
	}
	l[instance] = &level{*value, now, true}
}

// read returns the levels of all live instances, and reports whether any is new since the last
// call.
func (l levels) read() (r controller.Reading, fresh bool) {
	var newest time.Time
	for _, v := range l {
		if v.at.After(newest) {
			newest = v.at
		}
	}
	for instance, v := range l {
		if newest.Sub(v.at) > levelTTL {
			delete(l, instance)
			continue
		}
		r.AddLevel(v.value)
		fresh, v.unread = fresh || v.unread, false
	}
	return r, fresh
}
