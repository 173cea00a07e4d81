package sampler

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/adaptived/adaptived/controller"
)

// cgroupGauge reads a cgroup against its strictest limit, or the host's size.
// Root is where /proc and the mounts are found.
func cgroupGauge(spec Spec, root string) gauge {
	mounts := &cgroupMounts{root: root, path: spec.Path}
	if spec.Kind == controller.Memory {
		return func(ctx context.Context) (float64, error) { return cgroupMemory(ctx, mounts) }
	}
	var meter busyMeter
	var capacity float64 // core-seconds on offer so far
	last := time.Now()
	return func(ctx context.Context) (float64, error) {
		used, cores, err := cgroupCPU(ctx, mounts)
		if err != nil {
			return 0, err
		}
		now := time.Now()
		capacity, last = capacity+cores*now.Sub(last).Seconds(), now
		return meter.share(used, capacity)
	}
}

// cgroupCPU returns the core-seconds used so far, and the cores allowed.
func cgroupCPU(ctx context.Context, mounts *cgroupMounts) (used, cores float64, err error) {
	acct, err := mounts.find("cpuacct")
	if err != nil {
		return 0, 0, err
	}
	if acct.v2 {
		used, err = statField(acct.dir, "cpu.stat", "usage_usec")
		used /= 1e6
	} else {
		used, err = number(acct.dir, "cpuacct.usage", 0)
		used /= 1e9
	}
	if err != nil {
		return 0, 0, err
	}
	if cores, err = hostCores(ctx); err != nil {
		return 0, 0, err
	}
	if quotas, err := mounts.find("cpu"); err == nil {
		cores = min(cores, quotas.strictest(func(dir string) float64 {
			if quotas.v2 {
				return limit(dir, "cpu.max", 0) / limit(dir, "cpu.max", 1)
			}
			return limit(dir, "cpu.cfs_quota_us", 0) / limit(dir, "cpu.cfs_period_us", 0)
		}))
	}
	if sets, err := mounts.find("cpuset"); err == nil {
		cores = min(cores, pinnedCores(sets))
	}
	return used, cores, nil
}

// pinnedCores counts a list such as "0-3,8". It is +Inf without one.
func pinnedCores(g cgroup) (cores float64) {
	name := "cpuset.effective_cpus"
	if g.v2 {
		name = "cpuset.cpus.effective"
	}
	text, _ := os.ReadFile(filepath.Join(g.dir, name))
	for span := range strings.SplitSeq(strings.TrimSpace(string(text)), ",") {
		var first, last int
		switch n, _ := fmt.Sscanf(span, "%d-%d", &first, &last); n {
		case 0:
			return math.Inf(1)
		case 1:
			last = first
		}
		cores += float64(last - first + 1)
	}
	return cores
}

// cgroupMemory leaves out the file cache, active too: all of it can be reclaimed.
func cgroupMemory(ctx context.Context, mounts *cgroupMounts) (float64, error) {
	g, err := mounts.find("memory")
	if err != nil {
		return 0, err
	}
	usageFile, limitFile, prefix := "memory.usage_in_bytes", "memory.limit_in_bytes", "total_"
	if g.v2 {
		usageFile, limitFile, prefix = "memory.current", "memory.max", ""
	}
	used, err := number(g.dir, usageFile, 0)
	if err != nil {
		return 0, err
	}
	for _, field := range []string{"active_file", "inactive_file"} {
		cached, err := statField(g.dir, "memory.stat", prefix+field)
		if err != nil {
			return 0, err
		}
		used -= cached
	}
	_, total, err := hostBytes(ctx)
	if err != nil {
		return 0, err
	}
	return max(0, used) / min(total, g.strictest(func(dir string) float64 { return limit(dir, limitFile, 0) })), nil
}

// number reads the nth word of a file.
func number(dir, file string, n int) (float64, error) {
	text, err := os.ReadFile(filepath.Join(dir, file))
	if err != nil {
		return 0, err
	}
	words := strings.Fields(string(text))
	if n >= len(words) {
		return 0, fmt.Errorf("%s in %s is too short", file, dir)
	}
	return strconv.ParseFloat(words[n], 64)
}

// limit is number, with +Inf for every way of saying none: "max", -1, no file.
func limit(dir, file string, n int) float64 {
	value, err := number(dir, file, n)
	if err != nil || value <= 0 {
		return math.Inf(1)
	}
	return value
}

func statField(dir, file, field string) (float64, error) {
	text, err := os.ReadFile(filepath.Join(dir, file))
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(text)) {
		if value, ok := strings.CutPrefix(line, field+" "); ok {
			return strconv.ParseFloat(strings.TrimSpace(value), 64)
		}
	}
	return 0, fmt.Errorf("%s in %s has no %s", file, dir, field)
}
