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

// The programs in the manual run as they are written, but for their ports.
func TestIntegrationTheManualsPrograms(t *testing.T) {
	inPython, inNode := examples(t, "python.md", "python"), examples(t, "node.md", "js")
	runNode := []string{"node", "--input-type=module", "--eval", "CODE"}
	for name, c := range map[string]struct {
		code, file string
		command    []string
	}{
		"Go":      {examples(t, "go.md", "go")[0], "main.go", []string{"go", "run", "DIR/main.go"}},
		"FastAPI": {inPython[0], "app.py", []string{python(t, "uvicorn"), "--app-dir=DIR", "--port=PORT", "app:app"}},
		"Flask":   {inPython[1], "app.py", []string{python(t, "gunicorn"), "--chdir=DIR", "--threads=8", "--bind=127.0.0.1:PORT", "app:app"}},
		"Express": {inNode[0], "app.mjs", runNode},
		"Fastify": {inNode[1], "app.mjs", runNode},
	} {
		t.Run(name, func(t *testing.T) {
			dir, port := t.TempDir(), fmt.Sprint(testbed.FreePort(t.Context()))
			code := strings.NewReplacer("http://127.0.0.1:8080", start(t, shippedConfig(t)).URL, "3000", port).Replace(c.code)
			writeFile(t, filepath.Join(dir, c.file), code)
			var args []string
			for _, arg := range c.command[1:] {
				args = append(args, strings.NewReplacer("DIR", dir, "PORT", port, "CODE", code).Replace(arg))
			}
			testkit.Run(t, []string{"XDG_RUNTIME_DIR=" + dir}, c.command[0], args...)
			f := front{t, "http://127.0.0.1:" + port, &http.Client{Timeout: time.Minute}}
			f.awaitListening()
			contains(t, "the answer", f.get("/", "X-API-Key", "abc").Body, "hello")
			testkit.Eventually(t, "the key is denied", func() bool { return f.get("/", "X-API-Key", "abc").Error == "limited" })
			testkit.Equal(t, "another key", f.get("/", "X-API-Key", "xyz").Status, http.StatusOK)
		})
	}

	// These fail on a timeout, which a busy machine must not cause.
	url := start(t, shippedConfig(t)).URL
	code := strings.Replace(inPython[2], `"http://127.0.0.1:8080"`, fmt.Sprintf("%q, timeout=60", url), 1)
	testkit.Equal(t, "Python's calls", succeeds(t, nil, python(t, "python"), "-c", code), "True 495 0.0\n")
	code = strings.NewReplacer(`'http://127.0.0.1:8080'`, fmt.Sprintf("%q, timeoutMs: 60000", url), "user:42", "user:43").Replace(inNode[2])
	testkit.Equal(t, "Node's calls", succeeds(t, []string{"NO_COLOR=1"}, "node", "--input-type=module", "--eval", code), "true 495 0\n")
}
