package client

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

const retryFeatureAfter = time.Minute

// features is a set of things that an older daemon may lack.
type features uint8

const (
	routes features = 1 << iota
	preflights
	ownLimits
)

// newFields lists the fields of each feature, in checks and in reports.
var newFields = [...]struct {
	feature features
	name    string
	fields  []string
}{
	{routes, "routes", []string{"method", "path", "route", "tags", "in_flight", "cancelled"}},
	{preflights, "preflights", []string{"preflight"}},
	{ownLimits, "a key's own limits", []string{"limits"}},
}

// A compat gets along with older daemons, which refuse the fields that they do not know.
type compat struct {
	onOld   func(error)                               // told once for each feature
	refused [len(newFields)]atomic.Pointer[time.Time] // when they last did
}

// call sends without the features that were refused lately. A refused call charges
// nothing, so it is safe to repeat without one more.
func (c *compat) call(send func(lacking features) error) error {
	var lacking features
	for i := range c.refused {
		if lately(c.refused[i].Load()) {
			lacking |= newFields[i].feature
		}
	}
	for {
		err := send(lacking)
		refused := c.learn(err)
		if refused&^lacking == 0 {
			return err
		}
		lacking |= refused
	}
}

// learn notes and returns the feature that err refuses, if there is one.
func (c *compat) learn(err error) features {
	if !refusedAs(err, "unknown_field") {
		return 0
	}
	_, rest, _ := strings.Cut(refusal(err).Message, `unknown field "`)
	field, _, _ := strings.Cut(rest, `"`)
	for i, f := range newFields {
		if slices.Contains(f.fields, field) {
			if c.refused[i].Swap(new(time.Now())) == nil {
				c.onOld(fmt.Errorf("the daemon is too old to know %s, so checks go without them: %w", f.name, err))
			}
			return f.feature
		}
	}
	return 0
}

// lately says that a refusal, if there was one, is too recent to try again.
func lately(refused *time.Time) bool {
	return refused != nil && time.Since(*refused) < retryFeatureAfter
}

func warnOfOld(err error) { slog.Warn("adaptived needs an upgrade", "error", err) }

func refusedAs(err error, code string) bool {
	refused := refusal(err)
	return refused != nil && refused.Code == code
}
