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

// A Board is the shared state through which the daemons control one target together. There is no leader.
// In each interval, the first daemon to ask gets the turn and takes the step, so losing a daemon costs
// nothing.
type Board interface {
	// Publish stores a sample for the next step, and returns the time on the board's clock.
	Publish(ctx context.Context, sample string) (time.Time, error)
	// Read returns the record. If no daemon has taken a turn within gap, the caller gets the turn, and all
	// the samples with it. A gap of 0 only reads.
	Read(ctx context.Context, gap time.Duration) (Record, error)
	// Store saves the state that a turn produced, unless a later turn has begun.
	Store(ctx context.Context, turn time.Time, state string) error
	// SetPin saves a pin. An empty string removes the pin.
	SetPin(ctx context.Context, pin string) error
}

// A Record is what a Board holds.
type Record struct {
	State, Pin string
	// Turn and Samples are set only for the caller that gets the turn. LastTurn is when the previous turn
	// began.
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

// NewRedisBoard returns a Board that keeps the named target's record in one Redis hash.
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
	return Record{State: fields[0], Pin: fields[1], Turn: parseMicros(fields[2]), LastTurn: parseMicros(fields[3]), Samples: fields[4:]}, nil
}

func parseMicros(micros string) time.Time {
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

// encode returns v as JSON, or "" for nil.
func encode[T publication | Pin](v *T) string {
	if v == nil {
		return ""
	}
	text, _ := json.Marshal(v) // fails only on NaN, and readers skip an empty text
	return string(text)
}

func decode[T publication | *Pin](text string) (v T, ok bool) {
	err := json.Unmarshal([]byte(text), &v)
	return v, err == nil
}
