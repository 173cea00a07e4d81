package sampler

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A machine has only one cgroup layout, so the test builds each layout from ordinary files.
func TestCgroupLayouts(t *testing.T) {
	const v2Mount = "30 20 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n"
	v2 := map[string]string{
		"proc/self/mountinfo":                  v2Mount,
		"proc/self/cgroup":                     "0::/pod/app\n",
		"sys/fs/cgroup/pod/cpu.max":            "50000 100000\n",
		"sys/fs/cgroup/pod/memory.max":         "1000\n",
		"sys/fs/cgroup/pod/app/cpu.max":        "max 100000\n",
		"sys/fs/cgroup/pod/app/cpu.stat":       "usage_usec 3000000\nuser_usec 1\n",
		"sys/fs/cgroup/pod/app/memory.max":     "max\n",
		"sys/fs/cgroup/pod/app/memory.current": "900\n",
		"sys/fs/cgroup/pod/app/memory.stat":    "anon 400\ninactive_file 200\nactive_file 300\n",
	}
	hybrid := map[string]string{
		"proc/self/mountinfo": "29 20 0:25 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n" +
			"31 20 0:27 /docker/abc /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n" +
			"32 20 0:28 /docker/abc /sys/fs/cgroup/cpuacct rw shared:9 - cgroup cgroup rw,cpuacct\n" +
			"33 20 0:29 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n",
		"proc/self/cgroup":                               "3:memory:/a/b\n2:cpuacct:/docker/abc\n1:cpu:/docker/abc\n0::/\n",
		"sys/fs/cgroup/cpu/cpu.cfs_quota_us":             "50000\n",
		"sys/fs/cgroup/cpu/cpu.cfs_period_us":            "100000\n",
		"sys/fs/cgroup/cpuacct/cpuacct.usage":            "3000000000\n",
		"sys/fs/cgroup/memory/a/memory.limit_in_bytes":   "1000\n",
		"sys/fs/cgroup/memory/a/b/memory.limit_in_bytes": "9223372036854771712\n",
		"sys/fs/cgroup/memory/a/b/memory.usage_in_bytes": "900\n",
		"sys/fs/cgroup/memory/a/b/memory.stat":           "active_file 1\ntotal_inactive_file 200\ntotal_active_file 300\n",
	}
	for name, c := range map[string]struct {
		files map[string]string
		path  string
	}{
		"v2, its own":               {v2, ""},
		"v2, by name":               {v2, "pod/app"},
		"v2, by its whole path":     {v2, "/sys/fs/cgroup/pod/app/"},
		"hybrid v1, in a container": {hybrid, ""},
	} {
		t.Run(name, func(t *testing.T) {
			mounts := &cgroupMounts{root: writeFiles(t, c.files), path: c.path}
			count, err := cgroupCPU(t.Context(), mounts)
			testkit.OK(t, err)
			testkit.Equal(t, "CPU seconds", count.used, 3)
			testkit.Equal(t, "cores, from the strictest quota", count.cores, 0.5)
			memory, err := cgroupMemory(t.Context(), mounts)
			testkit.OK(t, err)
			testkit.Equal(t, "memory without the file cache", memory, 0.4)
		})
	}
	if _, err := cgroupMemory(t.Context(), &cgroupMounts{root: writeFiles(t, v2), path: "gone"}); err == nil {
		t.Error("a missing cgroup gave a reading")
	}
	pinned := writeFiles(t, map[string]string{"cpuset.cpus.effective": "0-3,8\n"})
	testkit.Equal(t, "pinned cores", pinnedCores(cgroup{dir: pinned, v2: true}), 5)
}

func writeFiles(t *testing.T, files map[string]string) (root string) {
	t.Helper()
	root = t.TempDir()
	for name, text := range files {
		testkit.OK(t, os.MkdirAll(filepath.Dir(filepath.Join(root, name)), 0o700))
		testkit.OK(t, os.WriteFile(filepath.Join(root, name), []byte(text), 0o600))
	}
	return root
}
