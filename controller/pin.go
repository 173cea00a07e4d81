package controller

import (
	"context"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// A Pin holds a target's scales at Scale until the time Until. The budget still applies only
// if Shed is set.
type Pin law.Pin

// MaxPin is the longest that a pin can last.
const MaxPin = 24 * time.Hour

// SetPin pins the scales on every daemon. A nil pin removes the pin. If SetPin returns an error, the
// change still holds on this daemon, and reaches the others once the board is back.
func (l *Loop) SetPin(ctx context.Context, pin *Pin) error {
	l.pinning.Lock()
	defer l.pinning.Unlock()
	l.mu.Lock()
	l.pin = pin
	l.mu.Unlock()
	l.pinUnsent = l.board != nil
	return l.sendPin(ctx)
}

// sendPin stores the pin if the board does not have it yet. The caller holds l.pinning.
func (l *Loop) sendPin(ctx context.Context) error {
	if !l.pinUnsent {
		return nil
	}
	l.mu.Lock()
	pin := l.pin
	l.mu.Unlock()
	err := l.board.SetPin(ctx, encode(pin))
	l.pinUnsent = err != nil
	return err
}

// readBoard returns the board's record, and adopts the pin in it.
func (l *Loop) readBoard(ctx context.Context, gap time.Duration) (Record, error) {
	l.pinning.Lock()
	defer l.pinning.Unlock()
	if err := l.sendPin(ctx); err != nil {
		return Record{}, err
	}
	record, err := l.board.Read(ctx, gap)
	if err != nil {
		return Record{}, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pin != nil && record.State == "" && record.Pin == "" { // Redis has come back empty
		l.pinUnsent = true
		return record, nil
	}
	l.pin, _ = decode[*Pin](record.Pin)
	return record, nil
}
