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

// cgroupGauge measures a cgroup's usage as a share of its strictest limit, or of the host if it has no
// limit. root is the directory that holds /proc and the mounts.
func cgroupGauge(spec Spec, root string) gauge {
	mounts := &cgroupMounts{root: root, path: spec.Path}
	if spec.Kind == controller.Memory {
		return func(ctx context.Context) (float64, error) { return cgroupMemory(ctx, mounts) }
	}
	var meter quotaMeter
	return func(ctx context.Context) (float64, error) {
		count, err := cgroupCPU(ctx, mounts)
		if err != nil {
			return 0, err
		}
		return meter.share(time.Now(), count)
	}
}

func cgroupCPU(ctx context.Context, mounts *cgroupMounts) (c cpuCount, err error) {
	acct, err := mounts.find("cpuacct")
	if err != nil {
		return c, err
	}
	if acct.v2 {
		c.used, err = statField(acct.dir, "cpu.stat", "usage_usec")
		c.used /= 1e6
	} else {
		c.used, err = readNumber(acct.dir, "cpuacct.usage", 0)
		c.used /= 1e9
	}
	if err != nil {
		return c, err
	}
	if c.cores, err = hostCores(ctx); err != nil {
		return c, err
	}
	if sets, err := mounts.find("cpuset"); err == nil {
		c.cores = min(c.cores, pinnedCores(sets))
	}
	if quotas, err := mounts.find("cpu"); err == nil {
		c.readQuota(quotas)
	}
	return c, nil
}

func (c *cpuCount) readQuota(g cgroup) {
	quota := func(dir string) (micros, period float64) {
		if g.v2 {
			return readLimit(dir, "cpu.max", 0), readLimit(dir, "cpu.max", 1)
		}
		return readLimit(dir, "cpu.cfs_quota_us", 0), readLimit(dir, "cpu.cfs_period_us", 0)
	}
	cores, dir := g.strictest(func(dir string) float64 {
		micros, period := quota(dir)
		return micros / period
	})
	if cores > c.cores || cores == 0 {
		// Ignore a quota that exceeds the available cores or has no period.
		return
	}
	_, period := quota(dir)
	c.cores, c.period = cores, time.Duration(period)*time.Microsecond
	c.periods, _ = statField(dir, "cpu.stat", "nr_periods") // If these counts are missing, usage alone is used.
	c.throttled, _ = statField(dir, "cpu.stat", "nr_throttled")
}

// pinnedCores counts the cores in the cgroup's cpuset, such as "0-3,8". It returns +Inf if there is no
// cpuset.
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

// cgroupMemory returns the share of memory in use. It leaves out the file cache, both active and inactive,
// because the kernel can reclaim all of it.
func cgroupMemory(ctx context.Context, mounts *cgroupMounts) (float64, error) {
	g, err := mounts.find("memory")
	if err != nil {
		return 0, err
	}
	usageFile, limitFile, prefix := "memory.usage_in_bytes", "memory.limit_in_bytes", "total_"
	if g.v2 {
		usageFile, limitFile, prefix = "memory.current", "memory.max", ""
	}
	used, err := readNumber(g.dir, usageFile, 0)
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
	limit, _ := g.strictest(func(dir string) float64 { return readLimit(dir, limitFile, 0) })
	return max(0, used) / min(total, limit), nil
}

// readNumber returns the nth word of a file as a number.
func readNumber(dir, file string, n int) (float64, error) {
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

// readLimit is like readNumber, but returns +Inf if there is no limit: the word is "max" or -1, or the
// file is missing.
func readLimit(dir, file string, n int) float64 {
	value, err := readNumber(dir, file, n)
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
			return strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(value, "kB\n")), 64)
		}
	}
	return 0, fmt.Errorf("%s in %s has no %s", file, dir, field)
}
