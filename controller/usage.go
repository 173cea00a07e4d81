package controller

import "github.com/adaptived/adaptived/internal/law"

// keyUsage is the cost that each key has recently asked for, and the part of that cost that was admitted.
// The law computes the fair share from the admitted cost.
type keyUsage struct{ asked, admitted sketch }

// askedRate returns the rate that the key asks for, after adding more to its cost. Refused requests count
// too, or a heavy key would become light by being shed.
func (u *keyUsage) askedRate(key uint64, more float64) float64 {
	return u.asked.rate(key) + more/law.UsageMemory
}

func (u *keyUsage) fade(dt float64) {
	u.asked.fade(dt)
	u.admitted.fade(dt)
}
