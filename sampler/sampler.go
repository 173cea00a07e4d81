// Package sampler reads a target's signals. Each source has its own file.
//
// Each source is polled on its own goroutine, so a slow source delays no other. A source that fails gives
// no reading, so its signal becomes unknown rather than zero.
package sampler

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/adaptived/adaptived/controller"
)

// A Source is where a signal comes from.
type Source string

// The sources.
const (
	Host       Source = "host"
	Cgroup     Source = "cgroup"
	Process    Source = "process"
	Reports    Source = "report"
	Probe      Source = "probe"
	Prometheus Source = "prometheus"
)

// A Spec says how to read one signal.
type Spec struct {
	controller.Signal
	Source Source

	Path    string  // cgroup: its path, or "" for the daemon's cgroup
	Command string  // process: the name of the processes
	PIDFile string  // process: a pid file, in place of Command
	Cores   float64 // process: the cores that count as 100%, or 0 for all of the host's
	Bytes   float64 // process: the memory that counts as 100%, or 0 for all of the host's

	URL     string        // probe, prometheus
	Timeout time.Duration // probe, prometheus
	Query   string        // prometheus
	// Token, or else the content of TokenFile, is a bearer token for Prometheus.
	Token, TokenFile string
}

// A Sampler gathers one target's signals between reads.
type Sampler struct {
	specs    []Spec
	interval time.Duration
	log      *slog.Logger
	probers  map[string]*prober

	mu       sync.Mutex
	readings map[string]controller.Reading
	faults   map[string]string
	levels   map[string]levels // reported, by signal
}

// New returns a sampler for a target that is read once an interval.
func New(specs []Spec, interval time.Duration, log *slog.Logger) *Sampler {
	s := &Sampler{
		specs: specs, interval: interval, log: log, probers: map[string]*prober{},
		readings: map[string]controller.Reading{}, faults: map[string]string{}, levels: map[string]levels{},
	}
	for _, spec := range specs {
		if spec.Source == Probe {
			s.probers[spec.Name] = newProber(spec)
		}
	}
	return s
}

// A gauge measures a level, such as the share of CPU in use. A gauge that needs two measurements returns
// errNotYet at first.
type gauge func(ctx context.Context) (float64, error)

// A warning is an error that a gauge returns together with a usable value.
type warning string

func (c warning) Error() string { return string(c) }

// Run polls the sources until ctx ends.
func (s *Sampler) Run(ctx context.Context) {
	var polls sync.WaitGroup
	defer polls.Wait()
	for _, spec := range s.specs {
		// Twice an interval, so that every read finds a fresh level.
		period := s.interval / 2
		var read gauge
		switch spec.Source {
		case Reports:
			continue
		case Probe:
			polls.Go(func() { s.probers[spec.Name].run(ctx, s) })
			continue
		case Host:
			read = hostGauge(spec)
		case Cgroup:
			read = cgroupGauge(spec, "/")
		case Process:
			read = processGauge(spec)
		case Prometheus:
			read, period = prometheusGauge(spec), max(s.interval, prometheusEvery)
		}
		polls.Go(func() { s.poll(ctx, spec, read, period) })
	}
}

func (s *Sampler) poll(ctx context.Context, spec Spec, read gauge, period time.Duration) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		value, err := read(ctx)
		if ctx.Err() != nil {
			return
		}
		if err != errNotYet { //nolint:errorlint // never wrapped
			s.setFault(spec, err)
		}
		if _, usable := errors.AsType[warning](err); usable || err == nil {
			s.record(spec, func(r *controller.Reading) { r.AddLevel(value) })
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (s *Sampler) record(spec Spec, add func(*controller.Reading)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.readings[spec.Name]
	add(&r)
	s.readings[spec.Name] = r
}

// setFault keeps a source's latest error, or clears it if err is nil. It logs only the first error in a
// row.
func (s *Sampler) setFault(spec Spec, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		delete(s.faults, spec.Name)
		return
	}
	if s.faults[spec.Name] == "" {
		s.log.Warn("cannot read a signal", "signal", spec.Name, "source", spec.Source, "cause", err)
	}
	s.faults[spec.Name] = err.Error()
}

// Read returns what was seen since the last call, by signal.
func (s *Sampler) Read() map[string]controller.Reading {
	s.mu.Lock()
	defer s.mu.Unlock()
	readings := s.readings
	s.readings = map[string]controller.Reading{}
	for name, l := range s.levels {
		if r, ok := l.read(); ok {
			readings[name] = r
		}
	}
	for name, p := range s.probers {
		readings[name] = p.withWaiting(readings[name])
	}
	return readings
}

// Faults returns the latest error of each signal whose source is failing.
func (s *Sampler) Faults() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.faults)
}
