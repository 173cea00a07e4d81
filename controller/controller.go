// Package controller adjusts limits so that a protected service stays busy and fast. It leaves the limits
// alone when cutting them would not help.
//
// A pure control law, in a package of its own, makes the decisions. A [Loop] runs that law once an
// interval for the whole fleet, which shares its state through a [Board]. The loop then sets this daemon's
// [Gate]. The gate groups requests into routes. It sheds the requests that exceed the target's budget or a
// route's limit on requests in flight.
package controller

import (
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// These types repeat the law's, so that the law can change without breaking a program that uses them.

// A Priority decides which requests get the budget first.
type Priority uint8

// The priorities, first served first.
const (
	High   = Priority(law.High)
	Normal = Priority(law.Normal)
	Low    = Priority(law.Low)
)

// String returns the priority's name in a config file.
func (p Priority) String() string { return law.Priority(p).String() }

// A Kind says how a signal responds to load.
type Kind uint8

// The kinds. Latency is in seconds; CPU, Memory and Errors are ratios.
const (
	CPU     = Kind(law.CPU)
	Memory  = Kind(law.Memory)
	Latency = Kind(law.Latency)
	Errors  = Kind(law.Errors)
	Custom  = Kind(law.Custom) // anything that piles up under overload, such as a queue's depth
)

// String returns the kind's name in a config file.
func (k Kind) String() string { return law.Kind(k).String() }

// Format returns a value of this kind as readable text, such as "250 ms".
func (k Kind) Format(value float64) string { return law.Kind(k).Format(value) }

// A Phase sums up what the controller is doing to a target.
type Phase string

// The phases.
const (
	Healthy    = Phase(law.Healthy)
	Limiting   = Phase(law.Limiting)
	AtFloor    = Phase(law.AtFloor)  // cut as far as allowed, and still over a threshold
	Degraded   = Phase(law.Degraded) // over a threshold, but cutting did not help and was undone
	Recovering = Phase(law.Recovering)
	Pinned     = Phase(law.Pinned)
	Unknown    = Phase(law.Unknown) // there is traffic, and no signal has a reading
)

// A Signal is something measured about a target, and how high it may go.
type Signal struct {
	Name       string
	Kind       Kind
	Threshold  float64
	Percentile float64       // of reported latencies, from 0 to 100
	Lag        time.Duration // how far the readings lag behind the service
	KeepCuts   bool          // a cut stays even if it does not lower the signal
}

func (s Signal) inLaw() law.Signal {
	return law.Signal{Name: s.Name, Kind: law.Kind(s.Kind), Threshold: s.Threshold, Percentile: s.Percentile, Lag: s.Lag, KeepCuts: s.KeepCuts}
}

// A Target is a protected service.
type Target struct {
	Name      string
	Interval  time.Duration
	MinScale  float64
	MaxScale  float64
	MinBudget float64 // cost per second
	Signals   []Signal
	Observe   bool // decide as usual, but enforce nothing
}

func (t *Target) inLaw() *law.Target {
	same := &law.Target{Name: t.Name, Interval: t.Interval, MinScale: t.MinScale, MaxScale: t.MaxScale, MinBudget: t.MinBudget, Observe: t.Observe}
	for _, s := range t.Signals {
		same.Signals = append(same.Signals, s.inLaw())
	}
	return same
}

// A Reading is what was seen of one signal during an interval.
type Reading law.Reading

// AddLevel records one measurement of a level, such as one instance's CPU.
func (r *Reading) AddLevel(value float64) { (*law.Reading)(r).AddLevel(value) }

// AddLatency records one request's latency in seconds.
func (r *Reading) AddLatency(seconds float64) { (*law.Reading)(r).AddLatency(seconds) }

// AddLatencies records latencies in seconds that are a random sample of the given number of requests.
func (r *Reading) AddLatencies(seconds []float64, requests float64) {
	(*law.Reading)(r).AddLatencies(seconds, requests)
}

// AddErrors records a number of requests, and how many of them failed.
func (r *Reading) AddErrors(failed, requests float64) { (*law.Reading)(r).AddErrors(failed, requests) }

// Value returns the signal's value, or false if nothing was seen.
func (r Reading) Value(sig Signal) (value float64, ok bool) { return law.Reading(r).Value(sig.inLaw()) }
