package law

import "math"

// negligible is a rate or a count too small to matter. Dropping it keeps the stored state short.
const negligible = 1e-6

// Weight is how far an exponential average with this time constant moves in dt.
func Weight(dt, constant float64) float64 { return 1 - math.Exp(-dt/constant) }

// Toward moves an average by a weight.
func Toward(old, target, weight float64) float64 { return old + (target-old)*weight }

func clamp(x, low, high float64) float64 { return min(max(x, low), high) }

// A mean accumulates values to average.
type mean struct {
	Sum   float64 `json:"sum"`
	Count float64 `json:"count"`
}

func (m *mean) add(sum, count float64) { m.Sum, m.Count = m.Sum+sum, m.Count+count }

func (m mean) value() float64 { return m.Sum / max(m.Count, negligible) }
