//go:build integration

package e2e

import (
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const (
	imageConfig = "/etc/adaptived/config.toml"
	imageRoots  = "/etc/ssl/certs/ca-certificates.crt"
)

// A container runs a freshly built image. It shares the host's network.
type container struct {
	env         []string // for buildah
	name, files string
	Docker      struct {
		OS, Architecture string
		Config           struct {
			User         string
			Entrypoint   []string
			ExposedPorts map[string]struct{}
			Healthcheck  struct{ Test []string }
		}
	}
}

func buildContainer(t *testing.T) *container {
	t.Helper()
	dir := t.TempDir()
	storage := writeFile(t, dir+"/storage.conf", fmt.Sprintf("[storage]\ndriver = 'vfs'\ngraphroot = '%s/graph'\nrootless_storage_path = '%[1]s/graph'\nrunroot = '%[1]s/run'\n", dir))
	c := &container{name: "c", env: []string{"CONTAINERS_STORAGE_CONF=" + storage, "BUILDAH_ISOLATION=chroot", "TMPDIR=" + dir}}
	t.Cleanup(func() { succeeds(t, c.env, "buildah", "rmi", "--all", "--force") }) // its folders are read-only
	// Under this umask, only root could read a file whose mode the build does not set.
	succeeds(t, c.env, "sh", "-c", `mkdir -p "$0/bin/image" && umask 077 && make -C "$0" image ENGINE=buildah IMAGE=adaptived:test VERSION=v9`, root)
	succeeds(t, c.env, "buildah", "from", "--pull-never", "--name", c.name, "adaptived:test")
	testkit.OK(t, json.Unmarshal([]byte(succeeds(t, c.env, "buildah", "inspect", "--type", "image", "adaptived:test")), c))
	c.files = strings.TrimSpace(succeeds(t, c.env, "buildah", "mount", c.name))
	return c
}

func (c *container) run(t *testing.T, env, command []string) *testbed.Process {
	args := []string{"run"}
	for _, variable := range env {
		args = append(args, "--env", variable)
	}
	return testkit.Run(t, c.env, "buildah", slices.Concat(args, []string{c.name, "--"}, command)...)
}

func (c *container) serve(t *testing.T, address string, env ...string) daemon {
	t.Helper()
	return awaitDaemon(t, c.run(t, append(env, "ADAPTIVED_LISTEN="+address), c.Docker.Config.Entrypoint), address)
}

func TestIntegrationImage(t *testing.T) {
	c := buildContainer(t)
	image := c.Docker.Config

	t.Run("it holds three files, and is not root", func(t *testing.T) {
		var files []string
		testkit.OK(t, fs.WalkDir(os.DirFS(c.files), ".", func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				files = append(files, "/"+path)
			}
			return err
		}))
		testkit.Equal(t, "the files", fmt.Sprint(files), fmt.Sprint([]string{imageConfig, imageRoots, image.Entrypoint[0]}))
		testkit.Equal(t, "the user", image.User, "65532:65532")
		testkit.Equal(t, "the platform", c.Docker.OS+"/"+c.Docker.Architecture, "linux/"+runtime.GOARCH)
		testkit.Equal(t, "exposed ports", len(image.ExposedPorts), 1)
		for port := range image.ExposedPorts {
			testkit.Equal(t, "the address", parseConfig(t, readFile(t, c.files+imageConfig)).Server.Listen, everywhere(strings.TrimSuffix(port, "/tcp")))
		}
	})

	t.Run("it answers a check, and its health check follows it", func(t *testing.T) {
		if len(image.Healthcheck.Test) < 2 || image.Healthcheck.Test[0] != "CMD" {
			t.Fatalf("the health check is %q, and must be a command with no shell", image.Healthcheck.Test)
		}
		address := freeAddress(t)
		health := func() *testbed.Process {
			return c.run(t, []string{"ADAPTIVED_LISTEN=" + address}, image.Healthcheck.Test[1:])
		}
		down := health()
		testkit.Equal(t, "healthy before the start", down.Wait() == nil, false)
		contains(t, "the cause", down.Output(), "connection refused")

		d := c.serve(t, address)
		contains(t, "the log", d.Output(), "config="+imageConfig+" version=v9")
		testkit.Equal(t, "remaining after a check", d.check("free", "k").Remaining, 29)
		testkit.Equal(t, "allowed by default", d.check("default", "k").Allowed, true)
		testkit.OK(t, health().Wait())
	})

	t.Run("TLS trusts the roots in it", func(t *testing.T) {
		roots := readFile(t, c.files+imageRoots)
		testkit.Equal(t, "it has roots", x509.NewCertPool().AppendCertsFromPEM([]byte(roots)), true)
		cert, port := testkit.SelfSigned(t, "127.0.0.1"), testbed.FreePort(t.Context())
		testkit.Redis(t, cert.RedisLines(port)...)
		url := fmt.Sprint("ADAPTIVED_REDIS_URL=rediss://127.0.0.1:", port)
		c.serve(t, freeAddress(t), url).awaitLog("unknown authority")
		writeFile(t, c.files+imageRoots, roots+"\n"+readFile(t, cert.File))
		c.serve(t, freeAddress(t), url).awaitSource("redis")
	})

	t.Run("it knows time zones", func(t *testing.T) {
		writeFile(t, c.files+imageConfig, "policies.p.limits = [{ rate = '5/day', algorithm = 'fixed_window', timezone = 'Europe/Berlin' }]")
		testkit.Equal(t, "remaining", c.serve(t, freeAddress(t)).check("p", "k").Remaining, 4)
	})
}

func TestIntegrationTheManifestsQueryGivesAShareOfTheLimit(t *testing.T) {
	const labels = `namespace="default",container="api"`
	tests := fmt.Sprintf(`tests:
- interval: 15s
  input_series:
  - { series: 'container_cpu_usage_seconds_total{%[1]s,pod="a"}', values: 0+30x20 }
  - { series: 'container_cpu_usage_seconds_total{%[1]s,pod="b"}', values: 0+15x20 }
  - { series: 'kube_pod_container_resource_limits{%[1]s,pod="a",resource="cpu"}', values: 2+0x20 }
  - { series: 'kube_pod_container_resource_limits{%[1]s,pod="b",resource="cpu"}', values: 2+0x20 }
  - { series: 'kube_pod_container_resource_limits{%[1]s,pod="a",resource="memory"}', values: 1000+0x20 }
  promql_expr_test:
  - { expr: %q, eval_time: 4m, exp_samples: [{ value: 0.75 }] }
`, labels, parseConfig(t, readManifests(t).uncommented()).Targets[0].Specs[0].Query)
	contains(t, "promtool", succeeds(t, nil, "promtool", "test", "rules", writeFile(t, filepath.Join(t.TempDir(), "tests.yml"), tests)), "SUCCESS")
}
