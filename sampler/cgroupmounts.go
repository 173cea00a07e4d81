package sampler

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// cgroupMounts finds a cgroup's directory for each cgroup controller, such as cpu or memory. On a hybrid
// host the directories differ, and some are v1 while others are v2.
type cgroupMounts struct {
	root  string
	path  string // "" for this process's cgroup
	found map[string]cgroup
}

type cgroup struct {
	dir, mount string
	v2         bool
}

// strictest returns the lowest limit of the cgroup and its visible ancestors, and the directory that sets
// that limit.
func (g cgroup) strictest(limitOf func(dir string) float64) (lowest float64, owner string) {
	lowest = math.Inf(1)
	for dir := g.dir; ; dir = filepath.Dir(dir) {
		if l := limitOf(dir); l < lowest { // false for NaN
			lowest, owner = l, dir
		}
		if len(dir) <= len(g.mount) {
			return lowest, owner
		}
	}
}

func (m *cgroupMounts) find(controller string) (cgroup, error) {
	if g, ok := m.found[controller]; ok {
		return g, nil
	}
	mount, top, v2, err := m.mountOf(controller)
	if err != nil {
		return cgroup{}, err
	}
	path := m.path
	if path == "" {
		if path, err = m.ownPath(controller, v2); err != nil {
			return cgroup{}, err
		}
	}
	// Make the path relative to the mount. A configured path may start with the mount point,
	// and in a container the mount shows only the subtree at top.
	for _, prefix := range []string{mount, top} {
		if rest, ok := strings.CutPrefix(path+"/", prefix+"/"); ok {
			path = rest
			break
		}
	}
	mount = filepath.Join(m.root, mount)
	g := cgroup{dir: filepath.Join(mount, filepath.Clean("/"+path)), mount: mount, v2: v2}
	if m.found == nil {
		m.found = map[string]cgroup{}
	}
	m.found[controller] = g
	return g, nil
}

// mountOf returns where a controller is mounted, and which cgroup is at the top of that mount.
func (m *cgroupMounts) mountOf(controller string) (mount, top string, v2 bool, err error) {
	text, err := os.ReadFile(filepath.Join(m.root, "proc/self/mountinfo"))
	if err != nil {
		return "", "", false, err
	}
	for line := range strings.Lines(string(text)) {
		before, after, _ := strings.Cut(line, " - ")
		place, fs := strings.Fields(before), strings.Fields(after)
		switch {
		case len(place) < 5 || len(fs) < 3:
		case fs[0] == "cgroup" && slices.Contains(strings.Split(fs[2], ","), controller):
			return place[4], place[3], false, nil
		case fs[0] == "cgroup2" && !v2:
			mount, top, v2 = place[4], place[3], true
		}
	}
	if !v2 {
		err = fmt.Errorf("no cgroup file system with the %s controller is mounted", controller)
	}
	return mount, top, v2, err
}

func (m *cgroupMounts) ownPath(controller string, v2 bool) (string, error) {
	text, err := os.ReadFile(filepath.Join(m.root, "proc/self/cgroup"))
	if err != nil {
		return "", err
	}
	if v2 {
		controller = ""
	}
	for line := range strings.Lines(string(text)) {
		if f := strings.SplitN(strings.TrimSpace(line), ":", 3); len(f) == 3 && slices.Contains(strings.Split(f[1], ","), controller) {
			return f[2], nil
		}
	}
	return "", fmt.Errorf("this process is in no %s cgroup", controller)
}
