package sim

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/law"
	"github.com/adaptived/adaptived/internal/limiter"
)

// A daemon is the real limiter and control loop. All of them share one store
// in memory and one board, as they would share Redis.
type daemon struct {
	limiter  *limiter.Limiter
	loop     *controller.Loop
	share    float64
	nextTick float64
	readings map[string]controller.Reading
}

func (w *world) startFleet() {
	log := slog.New(slog.DiscardHandler)
	store := fallback.New(fallback.Options{MaxKeys: 20_000, Now: w.clock, Log: log})
	target := w.Target.Target
	if w.law != Adaptive {
		target.Signals = nil // AIMD moves the scale by a pin
	}
	shares := w.Daemons
	if len(shares) == 0 {
		shares = []float64{1}
	}
	b := &board{world: w}
	for _, share := range shares {
		d := &daemon{limiter: limiter.New(store), share: share, readings: map[string]controller.Reading{}}
		d.loop = controller.NewLoop(controller.Options{Target: target, Board: b, Read: d.read, Log: log})
		d.limiter.Configure(w.Policies, map[string]*controller.Gate{target.Name: d.loop.Gate()})
		w.fleet = append(w.fleet, d)
	}
}

func (d *daemon) read() map[string]controller.Reading {
	readings := d.readings
	d.readings = map[string]controller.Reading{}
	return readings
}

func (w *world) alive() []*daemon { return w.fleet[w.phase.Dead:] }

// pick chooses a live daemon by its share of the traffic.
func (w *world) pick() *daemon {
	alive := w.alive()
	total := 0.0
	for _, d := range alive {
		total += d.share
	}
	at := w.random.Float64() * total
	for _, d := range alive {
		at -= d.share
		if at < 0 {
			return d
		}
	}
	return alive[0]
}

func (w *world) tick(ctx context.Context, d *daemon) {
	if w.law == AIMD && w.now >= w.aimdNext {
		w.stepAIMD(ctx)
		w.aimdNext += w.Target.Interval.Seconds()
	}
	d.nextTick = d.loop.Tick(ctx, w.clock()).Sub(epoch).Seconds()
}

// stepAIMD cuts the scale by 30% while a signal is over, and else adds 0.02.
func (w *world) stepAIMD(ctx context.Context) {
	scale := min(1, w.aimdScale+0.02)
	for _, sig := range w.Target.Signals {
		if value, ok := w.aimdReadings[sig.Name].Value(sig); ok && value > sig.Threshold {
			scale = max(w.Target.MinScale, w.aimdScale*0.7)
		}
	}
	clear(w.aimdReadings)
	w.aimdScale = scale
	_ = w.fleet[0].loop.SetPin(ctx, &controller.Pin{Scale: scale, Until: w.clock().Add(time.Hour)}) // the old pin stands
}

// board is a controller.Board on the virtual clock.
type board struct {
	world  *world
	record controller.Record
	pulse  law.Pulse
}

func (b *board) reach() error {
	if b.world.phase.NoRedis {
		return errors.New("no Redis in this phase")
	}
	return nil
}

func (b *board) Publish(_ context.Context, sample string) (time.Time, error) {
	if err := b.reach(); err != nil {
		return time.Time{}, err
	}
	b.record.Samples = append(b.record.Samples, sample)
	return b.world.clock(), nil
}

func (b *board) Read(_ context.Context, gap time.Duration) (controller.Record, error) {
	r, now := b.record, b.world.clock()
	if gap > 0 && now.Sub(r.LastTurn) >= gap && b.reach() == nil {
		r.Turn, b.record.LastTurn, b.record.Samples = now, now, nil
	}
	return r, b.reach()
}

func (b *board) Store(_ context.Context, _ time.Time, state string) error {
	b.record.State = state
	return nil
}

func (b *board) SetPin(_ context.Context, pin string) error {
	b.record.Pin = pin
	return nil
}

func (b *board) Exchange(_ context.Context, beats []law.Beat) (*law.Pulse, error) {
	if err := b.reach(); err != nil {
		return nil, err
	}
	for _, beat := range beats {
		b.pulse.Add(beat)
	}
	return &b.pulse, nil
}
