//go:build integration

package e2e

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func succeeds(t *testing.T, env []string, name string, args ...string) string {
	t.Helper()
	output, ok := run(t, env, name, args...)
	if !ok {
		t.Fatalf("%s %v failed:\n%s", name, args, output)
	}
	return output
}

func TestIntegrationArchiveAndInstall(t *testing.T) {
	dir := t.TempDir()
	succeeds(t, nil, "make", "-C", root, "dist", "install", "VERSION=v9", "DIST="+dir, "PREFIX="+dir, "PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH)
	succeeds(t, nil, "sh", "-c", `cd "$0" && $(command -v sha256sum || echo shasum -a 256) -c SHA256SUMS && tar -xzf *.tar.gz`, dir)
	unpacked := filepath.Join(dir, "adaptived-v9-"+runtime.GOOS+"-"+runtime.GOARCH)
	_, err := os.Stat(filepath.Join(unpacked, "deploy", "adaptived.service"))
	testkit.OK(t, err)

	t.Chdir(dir)
	for _, program := range []string{filepath.Join(unpacked, "adaptived"), filepath.Join(dir, "bin", "adaptived")} {
		contains(t, "the version", succeeds(t, nil, program, "version"), "v9")
		d, err := testbed.StartDaemon(t.Context(), program, readFile(t, filepath.Join(unpacked, "config.toml")), "ADAPTIVED_REDIS_URL="+testkit.Redis(t).URL())
		testkit.OK(t, err)
		t.Cleanup(d.Close)
		testkit.Eventually(t, "a check is answered from Redis", func() bool { return daemon{d, t}.check("enterprise", "k").Source == "redis" })
	}
}

func TestIntegrationGinStreamsThroughTheMiddleware(t *testing.T) {
	binary := filepath.Join(t.TempDir(), "gin")
	succeeds(t, nil, "go", "build", "-C", root+"client/testdata/gin", "-o", binary)
	contains(t, "the output", succeeds(t, nil, binary, start(t, "").URL), "read event:tick (<nil>); the stream saw its client leave: true")
}
