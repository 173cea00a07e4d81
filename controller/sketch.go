package controller

import "github.com/adaptived/adaptived/internal/law"

const (
	sketchWidth     = 4096
	negligibleCount = 1e-3 // a thousandth of a request
)

// A sketch estimates each key's recent count, in 32 KiB however many keys there are. It is a count-min
// sketch: it can only overestimate, and only for a key that shares both of its cells with other keys.
type sketch [2][sketchWidth]float32

func (s *sketch) cells(key uint64) (a, b *float32) {
	return &s[0][key%sketchWidth], &s[1][(key>>32)%sketchWidth]
}

// rate returns the key's count per second.
func (s *sketch) rate(key uint64) float64 {
	a, b := s.cells(key)
	return float64(min(*a, *b)) / law.UsageMemory
}

func (s *sketch) add(key uint64, cost float64) {
	a, b := s.cells(key)
	*a, *b = max(0, *a+float32(cost)), max(0, *b+float32(cost))
}

func (s *sketch) fade(dt float64) {
	k := float32(1 - law.Weight(dt, law.UsageMemory))
	for row := range s {
		for i := range s[row] {
			if n := &s[row][i]; *n >= negligibleCount {
				*n *= k
			} else if *n != 0 {
				*n = 0 // denormal floats are slow
			}
		}
	}
}
