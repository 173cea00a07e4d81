//go:build integration

package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

var pythonFrameworks = map[string]framework{
	"Flask on threads": {command: gunicorn("flask_app", "--threads=200"), workers: 2, goodput: 0.85, blind: true, routes: "/users/<id>"},
	"Django":           {command: gunicorn("django_app", "--threads=200"), workers: 2, goodput: 0.85, blind: true, routes: "/users/<id> /orgs/<org>/teams/<id>"},
	"FastAPI":          {command: uvicorn, workers: 1, goodput: 0.85, routes: "/users/{id}"},
	// Here the queue is before the check, and each refusal takes a worker. The manual sends these to a proxy.
	"Flask on sync workers": {command: gunicorn("flask_app", "--workers=2"), workers: 2, goodput: 0.7, blind: true, routes: "/users/<id>"},
}

// python finds a program in the environment that make clients has installed the wheel in.
func python(t *testing.T, name string) string {
	path, err := filepath.Abs(root + "bin/python/bin/" + name)
	testkit.OK(t, err)
	return path
}

func gunicorn(module string, flags ...string) func(*testing.T, string) []string {
	return func(t *testing.T, port string) []string {
		return append([]string{python(t, "gunicorn"), "--chdir=../apps", "--preload", "--bind=127.0.0.1:" + port, module + ":app"}, flags...)
	}
}

func uvicorn(t *testing.T, port string) []string {
	return []string{python(t, "uvicorn"), "--app-dir=../apps", "--no-access-log", "--port=" + port, "fastapi_app:app"}
}

func TestIntegrationThePythonClientsOwnTests(t *testing.T) {
	t.Log(succeeds(t, clientTestEnv(t), python(t, "pytest"), "-q", "-p", "no:cacheprovider", root+"client/python/tests"))
}

func TestIntegrationTheManualsPythonPrograms(t *testing.T) {
	blocks := examples(t, "python.md", "python")
	t.Run("FastAPI", func(t *testing.T) {
		limitsEachKey(t, blocks[0], "app.py", python(t, "uvicorn"), "--app-dir=DIR", "--port=PORT", "app:app")
	})
	t.Run("Flask", func(t *testing.T) {
		limitsEachKey(t, blocks[1], "app.py", python(t, "gunicorn"), "--chdir=DIR", "--threads=8", "--bind=127.0.0.1:PORT", "app:app")
	})

	// This fails on a timeout, which a busy machine must not cause.
	code := strings.Replace(blocks[2], `"http://127.0.0.1:8080"`, fmt.Sprintf("%q, timeout=60", start(t, shippedConfig(t)).URL), 1)
	testkit.Equal(t, "the calls", succeeds(t, nil, python(t, "python"), "-c", code), "True 495 0.0\n")
}
