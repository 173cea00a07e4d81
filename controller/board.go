package controller

import (
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"strconv"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

// A Board is where one target's daemons meet. There is no leader: the first to
// ask in each interval takes the step, so a daemon's death costs nothing.
type Board interface {
	// Publish leaves a sample for the next step, and returns the board's time.
	Publish(ctx context.Context, sample string) (time.Time, error)
	// Read returns the record. If no turn was taken within gap, the caller
	// takes this one, with all the samples. A gap of 0 only reads.
	Read(ctx context.Context, gap time.Duration) (Record, error)
	// Store saves the state that a turn produced, unless a later one has begun.
	Store(ctx context.Context, turn time.Time, state string) error
	// SetPin saves a pin, or with "" removes it.
	SetPin(ctx context.Context, pin string) error
}

// A Record is what a Board holds.
type Record struct {
	State, Pin string
	// For the caller that takes the turn:
	Turn, LastTurn time.Time
	Samples        []string
}

//go:embed board.lua
var boardSource string

var boardScript = redisconn.NewScript(boardSource).For("sharing budgets and pins")

type redisBoard struct {
	conn *redisconn.Conn
	key  string
}

// NewRedisBoard returns the board of the named target, which is one hash.
func NewRedisBoard(conn *redisconn.Conn, target string) Board {
	return redisBoard{conn, conn.Prefix() + "target:" + target}
}

func (b redisBoard) Publish(ctx context.Context, sample string) (time.Time, error) {
	reply, err := b.conn.Run(ctx, boardScript, b.key, "publish", sample)
	if err != nil {
		return time.Time{}, err
	}
	now, err := reply.Int64()
	return time.UnixMicro(now), err
}

func (b redisBoard) Read(ctx context.Context, gap time.Duration) (Record, error) {
	reply, err := b.conn.Run(ctx, boardScript, b.key, "read", strconv.FormatInt(gap.Microseconds(), 10))
	if err != nil {
		return Record{}, err
	}
	fields, err := reply.StringSlice()
	if err != nil || len(fields) < 4 {
		return Record{}, fmt.Errorf("unreadable record for %s", b.key)
	}
	return Record{State: fields[0], Pin: fields[1], Turn: instant(fields[2]), LastTurn: instant(fields[3]), Samples: fields[4:]}, nil
}

func instant(micros string) time.Time {
	n, err := strconv.ParseInt(micros, 10, 64)
	if err != nil {
		return time.Time{}
	}
	return time.UnixMicro(n)
}

func (b redisBoard) Store(ctx context.Context, turn time.Time, state string) error {
	_, err := b.conn.Run(ctx, boardScript, b.key, "store", strconv.FormatInt(turn.UnixMicro(), 10), state)
	return err
}

func (b redisBoard) SetPin(ctx context.Context, pin string) error {
	_, err := b.conn.Run(ctx, boardScript, b.key, "pin", pin)
	return err
}

// encode returns "" for nil.
func encode[T posting | Pin](v *T) string {
	if v == nil {
		return ""
	}
	text, _ := json.Marshal(v) // fails only on NaN, and then readers start afresh
	return string(text)
}

func decode[T posting | *Pin](text string) (v T, ok bool) {
	err := json.Unmarshal([]byte(text), &v)
	return v, err == nil
}
