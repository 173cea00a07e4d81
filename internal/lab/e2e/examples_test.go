//go:build integration

package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// runExample runs a program of the manual as it is written, but for its ports. The code is saved
// as file. In the command, DIR stands for that file's folder, PORT for the port, and CODE for the code.
func runExample(t *testing.T, d daemon, code, file string, command ...string) frontend {
	dir, port := t.TempDir(), fmt.Sprint(testbed.FreePort(t.Context()))
	code = strings.NewReplacer("http://127.0.0.1:8080", d.URL, "3000", port).Replace(code)
	writeFile(t, filepath.Join(dir, file), code)
	var args []string
	for _, arg := range command[1:] {
		args = append(args, strings.NewReplacer("DIR", dir, "PORT", port, "CODE", code).Replace(arg))
	}
	testkit.Run(t, []string{"XDG_RUNTIME_DIR=" + dir}, command[0], args...)
	f := frontend{t, "http://127.0.0.1:" + port, &http.Client{Timeout: time.Minute}}
	f.awaitListening()
	return f
}

// limitsEachKey checks that an example says hello, and limits each X-API-Key under the shipped config.
func limitsEachKey(t *testing.T, code, file string, command ...string) {
	f := runExample(t, start(t, shippedConfig(t)), code, file, command...)
	contains(t, "the answer", f.get("/", "X-API-Key", "abc").Body, "hello")
	testkit.Eventually(t, "the key is denied", func() bool { return f.get("/", "X-API-Key", "abc").Error == "limited" })
	testkit.Equal(t, "another key", f.get("/", "X-API-Key", "xyz").Status, http.StatusOK)
}

func TestIntegrationTheManualsGoProgram(t *testing.T) {
	limitsEachKey(t, examples(t, "go.md", "go")[0], "main.go", "go", "run", "DIR/main.go")
}

func TestIntegrationTheManualsGoProgramWithAccounts(t *testing.T) {
	// A timeout would let a request through, which a busy machine must not cause.
	code := strings.Replace(examples(t, "go.md", "go")[1], "client.Options{}", "client.Options{Timeout: 60e9}", 1)
	f := runExample(t, start(t, "policies.free.limits = [{ rate = '30/min' }]"), code, "main.go", "go", "run", "DIR/main.go")
	testkit.Equal(t, "a stranger", f.get("/hello/you").Status, http.StatusUnauthorized)
	testkit.Equal(t, "an account", f.get("/hello/you", "X-API-Key", "abc").Body, "hello, you have 1 left")
	testkit.Eventually(t, "it is refused", func() bool { return strings.HasPrefix(f.get("/hello/you", "X-API-Key", "abc").Body, "Slow down") })
}
