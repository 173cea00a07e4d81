package engine

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/sampler"
)

// A Target is a protected service's sampler and control loop. A reload keeps the loop, and all that it has
// learnt.
type Target struct {
	Name string
	Loop *controller.Loop

	config      config.Target
	sampler     atomic.Pointer[sampler.Sampler]
	missing     missingSignals
	stopLoop    func()
	stopSampler func()
}

// Report records a report from an instance of the service.
func (t *Target) Report(r sampler.Report) {
	s := t.sampler.Load()
	s.Report(r, time.Now())
	if s.TimesReports() {
		r.Tell(t.Loop.Gate())
	}
}

func (e *Engine) startTarget(c config.Target) *Target {
	t := &Target{Name: c.Name}
	e.startSampler(t, c)
	options := controller.Options{
		Target: c.Target, Log: e.opts.Log,
		Read: func() map[string]controller.Reading { return t.sampler.Load().Read() },
	}
	if e.conn != nil {
		options.Board = controller.NewRedisBoard(e.conn, c.Name)
	}
	t.Loop = controller.NewLoop(options)
	t.stopLoop = e.spawn(t.Loop.Run)
	return t
}

func (e *Engine) updateTarget(t *Target, c config.Target) {
	if c.Interval != t.config.Interval || !slices.Equal(c.Specs, t.config.Specs) {
		t.stopSampler()
		e.startSampler(t, c)
	}
	t.Loop.SetTarget(c.Target)
}

func (e *Engine) startSampler(t *Target, c config.Target) {
	s := sampler.New(c.Specs, c.Interval, e.opts.Log.With("target", c.Name))
	t.sampler.Store(s)
	t.config, t.stopSampler = c, e.spawn(s.Run)
}
