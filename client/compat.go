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
	suppliedLimits
)

// newFields lists the fields of each feature, in checks and in reports.
var newFields = [...]struct {
	feature features
	name    string
	fields  []string
}{
	{routes, "routes", []string{"method", "path", "route", "tags", "in_flight", "cancelled"}},
	{preflights, "preflights", []string{"preflight"}},
	{suppliedLimits, "caller-supplied limits", []string{"limits"}},
}

// A compat adapts calls to older daemons, which refuse the fields that they do not know.
type compat struct {
	onOld   func(error)                               // called once for each feature that a daemon lacks
	refused [len(newFields)]atomic.Pointer[time.Time] // when a daemon last refused each feature
}

// call calls send without the features that were refused recently. If the daemon refuses another
// feature, call repeats without that one too. That is safe, because a refused call charges nothing.
func (c *compat) call(send func(lacking features) error) error {
	var lacking features
	for i := range c.refused {
		if refusedRecently(c.refused[i].Load()) {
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

// refusedRecently reports whether there was a refusal, and it is too recent to try again.
func refusedRecently(refused *time.Time) bool {
	return refused != nil && time.Since(*refused) < retryFeatureAfter
}

func warnOfOld(err error) { slog.Warn("adaptived needs an upgrade", "error", err) }

func refusedAs(err error, code string) bool {
	refused := refusal(err)
	return refused != nil && refused.Code == code
}
