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

// A daemon is the real limiter and control loop. All of them share one store
// in memory and one board, as they would share Redis.
type daemon struct {
	limiter  *limiter.Limiter
	loop     *controller.Loop
	share    float64
	readings map[string]controller.Reading
}

func (w *world) startFleet(ctx context.Context) {
	log := slog.New(slog.DiscardHandler)
	store := fallback.New(fallback.Options{MaxKeys: 20_000, Now: w.time, Log: log})
	target := w.Target.Target
	if w.law != Adaptive {
		target.Signals = nil // AIMD moves the scale by a pin
	}
	if w.law == AIMD {
		w.aimd = aimd{1, map[string]controller.Reading{}}
		w.every(0, w.Target.Interval.Seconds(), func() { w.stepAIMD(ctx) })
	}
	shares, shared := w.Daemons, controller.Board(&board{world: w})
	if len(shares) == 0 {
		shares, shared = []float64{1}, nil
	}
	for i, share := range shares {
		d := &daemon{limiter: limiter.New(store), share: share, readings: map[string]controller.Reading{}}
		d.loop = controller.NewLoop(controller.Options{Target: target, Board: shared, Read: d.read, Log: log})
		d.limiter.Configure(w.Policies, new(routerule.Table), map[string]*controller.Gate{target.Name: d.loop.Gate()})
		w.fleet = append(w.fleet, d)
		w.after(0, func() { w.tick(ctx, i) })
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

func (w *world) tick(ctx context.Context, i int) {
	if i >= w.phase.Dead {
		next := w.fleet[i].loop.Tick(ctx, w.time())
		w.after(next.Sub(w.time()).Seconds(), func() { w.tick(ctx, i) })
	}
}

type aimd struct {
	scale    float64
	readings map[string]controller.Reading
}

// stepAIMD cuts the scale by 30% while a signal is over, and else adds 0.02.
func (w *world) stepAIMD(ctx context.Context) {
	scale := min(1, w.aimd.scale+0.02)
	for _, sig := range w.Target.Signals {
		if value, ok := w.aimd.readings[sig.Name].Value(sig); ok && value > sig.Threshold {
			scale = max(w.Target.MinScale, w.aimd.scale*0.7)
		}
	}
	clear(w.aimd.readings)
	w.aimd.scale = scale
	_ = w.fleet[0].loop.SetPin(ctx, &controller.Pin{Scale: scale, Until: w.time().Add(time.Hour)}) // the old pin stands
}

// board is a controller.Board on the virtual clock.
type board struct {
	world  *world
	record controller.Record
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
	return b.world.time(), nil
}

func (b *board) Read(_ context.Context, gap time.Duration) (controller.Record, error) {
	r, now := b.record, b.world.time()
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
