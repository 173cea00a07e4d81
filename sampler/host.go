package sampler

import (
	"context"
	"errors"

	"github.com/shirou/gopsutil/v3/cpu"
	"github.com/shirou/gopsutil/v3/mem"

	"github.com/adaptived/adaptived/controller"
)

var errNotYet = errors.New("a rate needs two measurements")

// A busyMeter turns running totals into the share of time spent busy.
type busyMeter struct {
	busy, total float64
	started     bool
	carried     float64 // busy time beyond 100% of the last span
}

// share returns the busy share of the time since the last call, and carries any excess over
// 100% into the next span. CPU time is counted in ticks and spent in bursts, so dropping the
// excess would make the average too low.
func (m *busyMeter) share(busy, total float64) (float64, error) {
	last := *m
	*m = busyMeter{busy: busy, total: total, started: true}
	if !last.started || total <= last.total || busy < last.busy {
		return 0, errNotYet
	}
	used, span := busy-last.busy+last.carried, total-last.total
	m.carried = min(max(used-span, 0), span)
	return min(1, used/span), nil
}

func hostGauge(spec Spec) gauge {
	if spec.Kind == controller.Memory {
		return hostMemory
	}
	var meter busyMeter // cpu.Percent would share one baseline across the process
	return func(ctx context.Context) (float64, error) {
		times, err := cpu.TimesWithContext(ctx, false)
		if err != nil {
			return 0, err
		}
		if len(times) == 0 {
			return 0, errors.New("the host's CPU times cannot be read")
		}
		t := times[0]
		busy := t.User + t.Nice + t.System + t.Irq + t.Softirq + t.Steal
		return meter.share(busy, busy+t.Idle+t.Iowait)
	}
}

// hostMemory returns the share of memory that is not available. UsedPercent would miss tmpfs.
func hostMemory(ctx context.Context) (float64, error) {
	available, total, err := hostBytes(ctx)
	if err != nil {
		return 0, err
	}
	return 1 - available/total, nil
}

func hostBytes(ctx context.Context) (available, total float64, err error) {
	m, err := mem.VirtualMemoryWithContext(ctx)
	if err != nil {
		return 0, 0, err
	}
	if m.Total == 0 {
		return 0, 0, errors.New("the host's memory cannot be read")
	}
	return float64(m.Available), float64(m.Total), nil
}

func hostCores(ctx context.Context) (float64, error) {
	n, err := cpu.CountsWithContext(ctx, true)
	return float64(max(n, 1)), err
}
