package law

import "math"

// Weight is how far an exponential average with this time constant moves in dt.
func Weight(dt, constant float64) float64 { return 1 - math.Exp(-dt/constant) }

// Toward moves an average by a weight.
func Toward(old, target, weight float64) float64 { return old + (target-old)*weight }

func clamp(x, low, high float64) float64 { return min(max(x, low), high) }
