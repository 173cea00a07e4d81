// Package controller moves limits so that a protected service stays busy and
// fast.
//
// The law has two stages. Signals set a budget, the cost per second that the
// whole fleet admits (budget.go, laws.go). The budget is then shared out by
// priority, and each priority's per-key limits are scaled to fit its share
// (shares.go). Both are one pure step, which reads no clock and does no I/O.
//
// A [Loop] runs the step once an interval for the whole fleet, and sets this
// daemon's [Gate], which sheds what still exceeds the budget.
package controller

import (
	"fmt"
	"time"
)

// A Priority orders who gets the budget.
type Priority uint8

// The priorities, first served first.
const (
	High Priority = iota
	Normal
	Low
	priorities
)

// String returns the priority's name in a config file.
func (p Priority) String() string { return [...]string{"high", "normal", "low"}[p] }

// A Kind says how a signal responds to load, and so which law it gets.
type Kind uint8

// The kinds. Latency is in seconds; CPU, Memory and Errors are ratios.
const (
	CPU Kind = iota
	Memory
	Latency
	Errors
	Custom // anything that piles up under overload, such as a queue's depth
)

// String returns the kind's name in a config file.
func (k Kind) String() string { return [...]string{"cpu", "memory", "latency", "errors", "custom"}[k] }

// Format writes a value of this kind for people.
func (k Kind) Format(value float64) string {
	switch {
	case k == Latency && value >= 1:
		return fmt.Sprintf("%.3g s", value)
	case k == Latency:
		return fmt.Sprintf("%.3g ms", min(value*1000, 999))
	case k == Custom:
		return fmt.Sprintf("%.6g", value)
	}
	return fmt.Sprintf("%.3g%%", value*100)
}

// A Signal is something measured about a target, and how high it may go.
type Signal struct {
	Name       string
	Kind       Kind
	Threshold  float64
	Percentile float64       // of reported latencies, from 0 to 100
	Lag        time.Duration // how far the source runs behind the service
}

// A Target is a protected service.
type Target struct {
	Name      string
	Interval  time.Duration
	MinScale  float64
	MaxScale  float64
	MinBudget float64 // cost per second
	Signals   []Signal
}
