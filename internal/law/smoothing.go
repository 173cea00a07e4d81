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

// follow moves an average up by one weight, or down by another. What is negligible becomes 0.
func follow(old, value, up, down float64) float64 {
	switch {
	case value > old:
		return Toward(old, value, up)
	case old < negligible:
		return 0
	}
	return Toward(old, value, down)
}

// kept returns the weight that earlier samples keep when n more arrive, for an average over about needed.
func kept(n, needed float64) float64 { return needed / (needed + n + n*n/needed) }

// leakySum adds to a sum that stays between 0 and most, and fades by the given number of time constants.
func leakySum(sum, more, most, fade float64) float64 {
	if sum = min(sum*math.Exp(-fade)+more, most); sum < tolerance {
		return 0
	}
	return sum
}

// lasted returns for how long a condition has held without a break.
func lasted(before float64, holds bool, dt float64) float64 { return oneIf(holds) * (before + dt) }

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// lowest returns the lower of two latencies, of which 0 is none.
func lowest(a, b float64) float64 {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}
