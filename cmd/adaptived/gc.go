package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// By default, Go lets the heap double between collections. A small heap is then collected constantly,
// while a heap that holds a full key cache wastes a lot of memory.
const (
	garbageAllowance           = 20 << 20
	minGCPercent, maxGCPercent = 50, 400
	gcPercentStep              = 10 // each change stops the world for a moment
)

// paceGC keeps the garbage between collections near the allowance, unless GOGC is set.
func paceGC(ctx context.Context) {
	live, inForce := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}, 0
	for ticks := time.Tick(time.Second); os.Getenv("GOGC") == ""; {
		metrics.Read(live)
		if percent := gcPercent(live[0].Value.Uint64()); percent != inForce {
			debug.SetGCPercent(percent)
			inForce = percent
		}
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

func gcPercent(liveBytes uint64) int {
	percent := min(max(100*garbageAllowance/max(1, liveBytes), minGCPercent), maxGCPercent)
	return int(percent - percent%gcPercentStep)
}
