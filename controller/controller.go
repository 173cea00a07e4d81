// Package controller moves limits so that a protected service stays busy and
// fast, and leaves them alone when that would not help.
//
// The decisions are those of a pure control law, which has a package of its own.
// A [Loop] runs that law once an interval for the whole fleet, which meets on a
// [Board], and sets this daemon's [Gate], which sheds what exceeds the budget.
package controller

import "github.com/adaptived/adaptived/internal/law"

type (
	// A Target is a protected service.
	Target = law.Target
	// A Signal is something measured about a target, and how high it may go.
	Signal = law.Signal
	// A Reading is what was seen of one signal during an interval.
	Reading = law.Reading
	// A Kind says how a signal responds to load.
	Kind = law.Kind
	// A Priority orders who gets the budget.
	Priority = law.Priority
	// A Phase sums up what the controller is doing to a target.
	Phase = law.Phase
	// A Pin holds a target's scales by hand.
	Pin = law.Pin
)

// The priorities, first served first.
const (
	High   = law.High
	Normal = law.Normal
	Low    = law.Low
)

// The kinds. Latency is in seconds; CPU, Memory and Errors are ratios.
const (
	CPU     = law.CPU
	Memory  = law.Memory
	Latency = law.Latency
	Errors  = law.Errors
	Custom  = law.Custom // anything that piles up under overload, such as a queue's depth
)

// The phases.
const (
	Healthy    = law.Healthy
	Limiting   = law.Limiting
	AtFloor    = law.AtFloor  // cut as far as allowed, and still over a threshold
	Degraded   = law.Degraded // over a threshold, but cutting did not help and was undone
	Recovering = law.Recovering
	Pinned     = law.Pinned
)
