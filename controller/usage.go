package controller

import "github.com/adaptived/adaptived/internal/law"

// keyUsage is the cost that each key has lately asked for, and the part of it that was admitted.
// The law takes the fair share from what keys are admitted.
type keyUsage struct{ asked, admitted sketch }

// weight returns the rate that the key asks for, once so much more cost is added. Refused requests
// count too, or a heavy key would become light by being shed.
func (u *keyUsage) weight(key uint64, more float64) float64 {
	return u.asked.rate(key) + more/law.UsageMemory
}

func (u *keyUsage) fade(dt float64) {
	u.asked.fade(dt)
	u.admitted.fade(dt)
}
