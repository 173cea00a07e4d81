package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestReload(t *testing.T) {
	t.Parallel()
	config := func(count int) string {
		return fmt.Sprintf("[targets.t%d]\nmemory.threshold = 99\n[policies.default]\nlimits = [{ rate = '%[1]d/366d', algorithm = 'sliding_log' }]\n"+
			"[policies.last]\nlimits = [{ rate = '1/s' }]\n", count)
	}
	d := start(t, config(10))
	dir := filepath.Dir(d.ConfigPath)
	d.check("default", "k")
	defer keepDoing(t, func() { hammer(t, []daemon{d}, 2, 1, func(int) string { return `{"key":"busy"}` }); d.metric("scale") })()
	becomes := func(how string, limit int64) {
		t.Helper()
		testkit.Eventually(t, how+" takes effect", func() bool {
			return d.peek("default", "k").Limit == limit && d.metric("config_last_reload_successful") == 1
		})
		testkit.Equal(t, "used after "+how, limit-d.peek("default", "k").Remaining, 1)
	}

	writeFile(t, d.ConfigPath, config(11))
	becomes("a write", 11)
	testkit.OK(t, os.Rename(writeFile(t, filepath.Join(dir, "new"), config(12)), d.ConfigPath))
	becomes("an editor's rename", 12)

	// As the kubelet does: config.toml links through ..data, which is swapped.
	link := func(to, name string) {
		testkit.OK(t, os.Symlink(to, filepath.Join(dir, "link")))
		testkit.OK(t, os.Rename(filepath.Join(dir, "link"), filepath.Join(dir, name)))
	}
	for _, count := range []int{13, 14} {
		version := fmt.Sprint("..", count)
		testkit.OK(t, os.Mkdir(filepath.Join(dir, version), 0o700))
		writeFile(t, filepath.Join(dir, version, "config.toml"), config(count))
		link(version, "..data")
		if count == 13 {
			link("..data/config.toml", "config.toml")
		}
		becomes("a symlink swap", int64(count))
	}

	for _, c := range []struct{ text, status, log string }{
		{config(15)[:70], "config.toml:4", "not valid TOML"},
		{"", "is empty", "is empty"},
		{config(15) + "limts = 1", "config.toml:7", "did you mean"},
	} {
		writeFile(t, d.ConfigPath, c.text)
		testkit.Eventually(t, "the fault shows", func() bool { return strings.Contains(d.status().Config.Error, c.status) })
		d.awaitLog(c.log)
		testkit.Equal(t, "the metric", d.metric("config_last_reload_successful"), 0)
		testkit.Equal(t, "the limit in force", d.peek("default", "k").Limit, 14)
	}
	writeFile(t, d.ConfigPath, "fallback.max_keys = 50\n"+config(16))
	becomes("a repair", 16)
	d.awaitLog("need a restart")
	testkit.Equal(t, "needs a restart", fmt.Sprint(d.status().Config.NeedsRestart), "[fallback.max_keys]")

	reloads := strings.Count(d.Output(), "config reloaded")
	d.Signal(syscall.SIGHUP)
	testkit.Eventually(t, "SIGHUP reloads an unchanged file", func() bool { return strings.Count(d.Output(), "config reloaded") > reloads })
}
