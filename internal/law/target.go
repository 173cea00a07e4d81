package law

import (
	"fmt"
	"time"
)

// A Priority decides which requests get the budget first.
type Priority uint8

// The priorities, first served first.
const (
	High Priority = iota
	Normal
	Low

	// Priorities is how many there are.
	Priorities
)

// String returns the priority's name in a config file.
func (p Priority) String() string { return [...]string{"high", "normal", "low"}[p] }

// A Kind says how a signal responds to load, and so how the law controls it.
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

func (k Kind) isResource() bool { return k == CPU || k == Memory }

// Format returns a value of this kind as readable text, such as "250 ms".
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
	Lag        time.Duration // how far the readings lag behind the service
	KeepCuts   bool          // a cut stays even if it does not lower the signal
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

// Latency returns the target's latency signal, if it has one.
func (t *Target) Latency() (Signal, bool) {
	for _, sig := range t.Signals {
		if sig.Kind == Latency {
			return sig, true
		}
	}
	return Signal{}, false
}

// mayProbe reports whether a signal may be probed. An observed target cuts nothing, so a probe would have
// no effect on it.
func (t *Target) mayProbe(sig Signal) bool { return !sig.KeepCuts && !t.Observe }

// A Phase sums up what the controller is doing to a target.
type Phase string

// The phases.
const (
	Healthy    Phase = "healthy"
	Limiting   Phase = "limiting"
	AtFloor    Phase = "at_floor" // cut as far as allowed, and still over a threshold
	Degraded   Phase = "degraded" // over a threshold, but cutting did not help and was undone
	Recovering Phase = "recovering"
	Pinned     Phase = "pinned"
	Unknown    Phase = "unknown" // there is traffic, and no signal has a reading
)

// A Pin is an operator's override of a target's scales.
type Pin struct {
	Scale float64   `json:"scale"`
	Shed  bool      `json:"shed"` // whether the budget still applies
	Until time.Time `json:"until"`
}
