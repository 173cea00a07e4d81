package controller

import (
	"math"

	"github.com/adaptived/adaptived/internal/law"
)

const (
	sketchWidth     = 4096
	negligibleCount = 1e-3 // a thousandth of a request
	// maxGrowth is how far a sketch's unit may grow before its cells are divided by it.
	maxGrowth = 1 << 10
)

// A sketch estimates each key's recent count, in 32 KiB however many keys there are. It is a count-min
// sketch: it can only overestimate, and only for a key that shares both of its cells with other keys.
type sketch struct {
	rows [2][sketchWidth]float32
	// A request adds 1 + growth to its cells. Old counts fade as that grows, with no pass over the cells.
	growth float64
}

func (s *sketch) cells(key uint64) (a, b *float32) {
	return &s.rows[0][key%sketchWidth], &s.rows[1][(key>>32)%sketchWidth]
}

// rate returns the key's count per second.
func (s *sketch) rate(key uint64) float64 {
	a, b := s.cells(key)
	return float64(min(*a, *b)) / (1 + s.growth) / law.UsageMemory
}

func (s *sketch) add(key uint64, cost float64) {
	a, b := s.cells(key)
	n := float32(cost * (1 + s.growth))
	*a, *b = max(0, *a+n), max(0, *b+n)
}

func (s *sketch) fade(dt float64) {
	unit := (1 + s.growth) * math.Exp(dt/law.UsageMemory)
	if s.growth = unit - 1; unit < maxGrowth {
		return
	}
	for row := range s.rows {
		for i := range s.rows[row] {
			n := &s.rows[row][i]
			if *n /= float32(unit); *n < negligibleCount {
				*n = 0 // denormal floats are slow
			}
		}
	}
	s.growth = 0
}
