package controller

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const (
	interval  = 250 * time.Millisecond
	recordKey = "adaptived:1:target:api"
)

var (
	cpuSignal     = Signal{Name: "cpu", Kind: CPU, Threshold: 0.8, KeepCuts: true}
	latencySignal = Signal{Name: "latency", Kind: Latency, Threshold: 0.2, Percentile: 95}
)

func targetWith(signals ...Signal) Target {
	return Target{Name: "api", Interval: interval, MinScale: 0.1, MaxScale: 1, MinBudget: 1, Signals: signals}
}

// A fleet is a set of loops that share a real Redis and run on the test's clock.
type fleet struct {
	t       *testing.T
	target  Target
	server  *testbed.Redis
	board   Board
	now     time.Time
	daemons []*daemon // they tick in this order, so the first wins every turn that it asks for

	turn, redisTurn time.Time // the latest turn, on the test's clock and on Redis's
}

// A daemon is a loop and its link to the board. The link converts Redis's times to the test's,
// so that no result depends on the machine's speed.
type daemon struct {
	*Loop
	fleet  *fleet
	cutOff bool
	cpu    float64 // what is reported to this daemon; 0 for no reports
}

func newFleet(t *testing.T, signals ...Signal) *fleet {
	server := testkit.Redis(t)
	board := NewRedisBoard(testkit.Conn(t, server.URL(), testbed.Patience), "api")
	return &fleet{t: t, target: targetWith(signals...), server: server, board: board, now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
}

func (f *fleet) start() *daemon {
	d := &daemon{fleet: f}
	d.Loop = NewLoop(Options{Target: f.target, Board: link{d}, Read: d.readings, Log: testkit.Quiet})
	f.daemons = append(f.daemons, d)
	return d
}

func (d *daemon) readings() map[string]Reading {
	if d.cpu == 0 {
		return nil
	}
	return map[string]Reading{"cpu": {Sum: d.cpu, Weight: 1}}
}

// run offers each daemon 200 requests a second, and calls the watchers after each of them.
func (f *fleet) run(length time.Duration, watchers ...func()) {
	for end := f.now.Add(length); f.now.Before(end); f.now = f.now.Add(5 * time.Millisecond) {
		for _, d := range f.daemons {
			d.Gate().Admit(&Claim{Priority: Normal, Key: 1, Cost: 1}, f.now)
			d.Tick(f.t.Context(), f.now)
		}
		for _, watch := range watchers {
			watch()
		}
	}
}

type link struct{ *daemon }

var errCutOff = errors.New("the link is down")

func (l link) Publish(ctx context.Context, sample string) (time.Time, error) {
	if l.cutOff {
		return time.Time{}, errCutOff
	}
	_, err := l.fleet.board.Publish(ctx, sample)
	return l.fleet.now, err
}

func (l link) Read(ctx context.Context, gap time.Duration) (Record, error) {
	if l.cutOff {
		return Record{}, errCutOff
	}
	f := l.fleet
	if gap > time.Microsecond && f.now.Sub(f.turn) < gap {
		gap = 0
	}
	record, err := f.board.Read(ctx, min(gap, time.Microsecond))
	record.LastTurn = f.turn
	if !record.Turn.IsZero() {
		f.turn, f.redisTurn, record.Turn = f.now, record.Turn, f.now
	}
	return record, err
}

func (l link) Store(ctx context.Context, _ time.Time, state string) error {
	return l.fleet.board.Store(ctx, l.fleet.redisTurn, state)
}

func (l link) SetPin(ctx context.Context, pin string) error {
	if l.cutOff {
		return errCutOff
	}
	return l.fleet.board.SetPin(ctx, pin)
}
