package sim

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/routerule"
)

// A daemon is the real limiter and control loop. All daemons share their counts and the
// controller's state in memory, as they would in Redis.
type daemon struct {
	limiter  *limiter.Limiter
	loop     *controller.Loop
	share    float64
	readings map[string]controller.Reading
}

func (s *simulation) startFleet(ctx context.Context) {
	log := slog.New(slog.DiscardHandler)
	store := fallback.New(fallback.Options{MaxKeys: 20_000, Now: s.time, Log: log})
	target := s.Target.Target
	if s.law != Adaptive {
		target.Signals = nil // AIMD moves the scale by a pin
	}
	if s.law == AIMD {
		s.aimd = aimd{1, map[string]controller.Reading{}}
		s.every(0, s.Target.Interval.Seconds(), func() { s.stepAIMD(ctx) })
	}
	shares, shared := s.Daemons, controller.Board(&sharedState{sim: s})
	if len(shares) == 0 {
		shares, shared = []float64{1}, nil
	}
	for i, share := range shares {
		d := &daemon{limiter: limiter.New(store), share: share, readings: map[string]controller.Reading{}}
		d.loop = controller.NewLoop(controller.Options{Target: target, Board: shared, Read: d.read, Log: log})
		d.limiter.Configure(s.Policies, new(routerule.Table), map[string]*controller.Gate{target.Name: d.loop.Gate()})
		s.fleet = append(s.fleet, d)
		s.after(0, func() { s.tick(ctx, i) })
	}
}

func (d *daemon) read() map[string]controller.Reading {
	readings := d.readings
	d.readings = map[string]controller.Reading{}
	return readings
}

func (s *simulation) alive() []*daemon { return s.fleet[s.phase.Dead:] }

// pick chooses a live daemon by its share of the traffic.
func (s *simulation) pick() *daemon {
	alive := s.alive()
	total := 0.0
	for _, d := range alive {
		total += d.share
	}
	at := s.random.Float64() * total
	for _, d := range alive {
		at -= d.share
		if at < 0 {
			return d
		}
	}
	return alive[0]
}

func (s *simulation) tick(ctx context.Context, i int) {
	if i >= s.phase.Dead {
		next := s.fleet[i].loop.Tick(ctx, s.time())
		s.after(next.Sub(s.time()).Seconds(), func() { s.tick(ctx, i) })
	}
}

type aimd struct {
	scale    float64
	readings map[string]controller.Reading
}

// stepAIMD cuts the scale by 30% while a signal is over its threshold, and otherwise adds 0.02.
func (s *simulation) stepAIMD(ctx context.Context) {
	scale := min(1, s.aimd.scale+0.02)
	for _, sig := range s.Target.Signals {
		if value, ok := s.aimd.readings[sig.Name].Value(sig); ok && value > sig.Threshold {
			scale = max(s.Target.MinScale, s.aimd.scale*0.7)
		}
	}
	clear(s.aimd.readings)
	s.aimd.scale = scale
	_ = s.fleet[0].loop.SetPin(ctx, &controller.Pin{Scale: scale, Until: s.time().Add(time.Hour)}) // on failure the old pin stays
}

// sharedState is a controller.Board on the virtual clock.
type sharedState struct {
	sim    *simulation
	record controller.Record
}

func (s *sharedState) connect() error {
	if s.sim.phase.NoRedis {
		return errors.New("no Redis in this phase")
	}
	return nil
}

func (s *sharedState) Publish(_ context.Context, sample string) (time.Time, error) {
	if err := s.connect(); err != nil {
		return time.Time{}, err
	}
	s.record.Samples = append(s.record.Samples, sample)
	return s.sim.time(), nil
}

func (s *sharedState) Read(_ context.Context, gap time.Duration) (controller.Record, error) {
	r, now := s.record, s.sim.time()
	if gap > 0 && now.Sub(r.LastTurn) >= gap && s.connect() == nil {
		r.Turn, s.record.LastTurn, s.record.Samples = now, now, nil
	}
	return r, s.connect()
}

func (s *sharedState) Store(_ context.Context, _ time.Time, state string) error {
	s.record.State = state
	return nil
}

func (s *sharedState) SetPin(_ context.Context, pin string) error {
	s.record.Pin = pin
	return nil
}
