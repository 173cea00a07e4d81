package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// stopTime is the most that a daemon takes after its drain: 10 s for requests in flight, and 1 s for Redis.
const stopTime = 11 * time.Second

func parseConfig(t *testing.T, text string) *config.Config {
	t.Helper()
	cfg, err := config.Parse("", []byte(text), config.Overrides{})
	testkit.OK(t, err)
	return cfg
}

// everywhere is the address at which a container's port can be reached from outside it.
func everywhere[T int | string](port T) string { return fmt.Sprint("0.0.0.0:", port) }

// signalSources lists a config's signals, each with its source.
func signalSources(cfg *config.Config) string {
	var all []string
	for _, target := range cfg.Targets {
		for _, spec := range target.Specs {
			all = append(all, fmt.Sprint(spec.Name, "=", spec.Source))
		}
	}
	return strings.Join(all, " ")
}

func TestTheImagesConfigCutsNothingWithoutACgroup(t *testing.T) {
	t.Parallel()
	text := readFile(t, root+"deploy/container.toml")
	testkit.Equal(t, "the sources", signalSources(parseConfig(t, text)), "cpu=cgroup latency=report")
	d := start(t, strings.Replace(text, `source = "cgroup"`, `source = "cgroup", path = "absent"`, 1))
	d.awaitLog("cannot read a signal")
	testkit.Equal(t, "the phase", d.status().Targets[0].Phase, "healthy")
	testkit.Equal(t, "the limit", d.check("free", "k").Limit, 30)
	testkit.Equal(t, "warnings", strings.Count(d.Output(), "WARN"), 1)
}

// buildWith runs a copy of scripts/image on a PATH whose only engines print their arguments.
func buildWith(t *testing.T, engines string, env ...string) (output string, ok bool) {
	t.Helper()
	dir := t.TempDir()
	put := func(path, text string) {
		testkit.OK(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o700))
		testkit.OK(t, os.Chmod(writeFile(t, filepath.Join(dir, path), text), 0o700))
	}
	put("scripts/image", readFile(t, root+"scripts/image"))
	put("deploy/container.toml", "")
	put("bin/image/adaptived", "")
	for engine := range strings.FieldsSeq(engines) {
		put("path/"+engine, "#!/bin/sh\n[ \"$1\" != info ] || exit ${DOWN:-0}\necho "+engine+" \"$@\"\n")
	}
	for _, tool := range []string{"chmod", "dirname", "go", "grep", "install"} {
		path, err := exec.LookPath(tool)
		testkit.OK(t, err)
		put("path/"+tool, fmt.Sprintf("#!/bin/sh\nexec %q \"$@\"\n", path))
	}
	env = append([]string{"PATH=" + dir + "/path", "ENGINE=", "GOARCH=arm64", "CA_BUNDLE=" + testkit.SelfSigned(t, "ca.test").File}, env...)
	return run(t, env, "/bin/sh", dir+"/scripts/image", "name:1")
}

// It is not parallel: a script cannot be run while another test's fork holds it open for writing.
func TestTheImageScriptChoosesAnEngine(t *testing.T) {
	const flags = " --platform linux/arm64 --tag name:1 "
	for _, c := range []struct {
		engines, variable, want string
		ok                      bool
	}{
		{"docker podman buildah", "DOWN=0", "docker build" + flags, true},
		{"docker podman buildah", "DOWN=1", "podman build --format docker" + flags, true},
		{"buildah", "DOWN=0", "buildah build --format docker" + flags, true},
		{"docker buildah", "ENGINE=buildah", "buildah build --format docker" + flags, true},
		{"docker", "DOWN=1", "No Docker engine answers", false},
		{"docker", "CA_BUNDLE=" + configFile(t, "no PEM"), "holds no certificate", false},
	} {
		output, ok := buildWith(t, c.engines, c.variable)
		testkit.Equal(t, c.engines+" with "+c.variable+" succeeds", ok, c.ok)
		contains(t, c.engines+" with "+c.variable, output, c.want)
	}
}
