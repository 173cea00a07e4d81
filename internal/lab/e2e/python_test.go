//go:build integration

package e2e

import (
	"fmt"
	"net/http"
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

const pythonLeasePolicies = appPolicies + `
one = { target = "api", limits = [{ in_flight = 1, lease = "10min" }] }
brief.limits = [{ in_flight = 1, lease = "3s" }]
login = { count_statuses = [401], limits = [{ rate = "2/h", algorithm = "sliding_log", block_for = "15m" }] }
`

func TestIntegrationThePythonClientsOwnTests(t *testing.T) {
	env := append(clientTestEnv(t),
		"LEASES_URL="+start(t, pythonLeasePolicies).URL, "OLD_URL="+startBinary(t, release(secondRelease).daemon(t), appPolicies).URL)
	t.Log(succeeds(t, env, python(t, "pytest"), "-q", "-p", "no:cacheprovider", root+"client/python/tests"))
}

// djangoProject is the rest of a project, for the manual's settings.
const djangoProject = `
ROOT_URLCONF, SECRET_KEY, ALLOWED_HOSTS = "urls", "secret", ["*"]
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes"]
SESSION_ENGINE = "django.contrib.sessions.backends.signed_cookies"
`

func TestIntegrationTheManualsPythonPrograms(t *testing.T) {
	blocks := examples(t, "python.md", "python")
	testkit.Equal(t, "examples", len(blocks), 7)
	onUvicorn := []string{python(t, "uvicorn"), "--app-dir=DIR", "--port=PORT"}
	onGunicorn := []string{python(t, "gunicorn"), "--chdir=DIR", "--threads=8", "--bind=127.0.0.1:PORT"}
	// These fail on a timeout, which a busy machine must not cause.
	patient := strings.NewReplacer(`"url": `, `"timeout": 60, "url": `, `url=`, `timeout=60, url=`, `8080")`, `8080", timeout=60)`).Replace
	serve := func(t *testing.T, code, file string, command ...string) frontend {
		return runExample(t, start(t, shippedConfig(t)), patient(code), file, command...)
	}
	reportLeaves := func(t *testing.T, f frontend, remaining int) {
		r := f.get("/report", "X-API-Key", "new")
		testkit.Equal(t, "the report", strings.Join(strings.Fields(r.Body), ""), fmt.Sprintf(`{"remaining":%d}`, remaining))
	}

	t.Run("FastAPI", func(t *testing.T) {
		limitsEachKey(t, blocks[0], "app.py", append(onUvicorn, "app:app")...)
		reportLeaves(t, serve(t, blocks[0], "app.py", append(onUvicorn, "app:app")...), 20)
	})
	t.Run("Flask", func(t *testing.T) {
		limitsEachKey(t, blocks[1], "app.py", append(onGunicorn, "app:app")...)
		reportLeaves(t, serve(t, blocks[1], "app.py", append(onGunicorn, "app:app")...), 90)
	})
	for name, server := range map[string][]string{
		"Django on WSGI": append(onGunicorn, "django.core.wsgi:get_wsgi_application()"),
		"Django on ASGI": append(onUvicorn, "--factory", "django.core.asgi:get_asgi_application"),
	} {
		t.Run(name, func(t *testing.T) {
			urls := filepath.Dir(writeFile(t, filepath.Join(t.TempDir(), "urls.py"), blocks[3]))
			f := serve(t, blocks[2]+djangoProject, "settings.py", append([]string{"env", "DJANGO_SETTINGS_MODULE=settings", "PYTHONPATH=" + urls}, server...)...)
			reportLeaves(t, f, 90)
			testkit.Eventually(t, "the visitor is denied", func() bool { return f.get("/").Error == "limited" })
			contains(t, "another visitor's answer", f.from("127.0.0.2").get("/").Body, "hello")
		})
	}
	t.Run("ASGI", func(t *testing.T) {
		f := serve(t, blocks[4], "app.py", append(onUvicorn, "app:app")...)
		testkit.Eventually(t, "the key is denied", func() bool { return f.get("/", "X-API-Key", "abc").Body == "Sorry: limited" })
		testkit.Equal(t, "the skipped path", f.get("/docs", "X-API-Key", "abc").Status, http.StatusOK)
		contains(t, "another key's answer", f.get("/", "X-API-Key", "xyz").Body, "hello")
	})
	t.Run("WSGI", func(t *testing.T) { limitsEachKey(t, blocks[5], "app.py", append(onGunicorn, "app:app")...) })
	t.Run("single calls", func(t *testing.T) {
		code := strings.Replace(patient(blocks[6]), "http://127.0.0.1:8080", start(t, shippedConfig(t)).URL, 1)
		testkit.Equal(t, "the calls", succeeds(t, nil, python(t, "python"), "-c", code), "True 495 0.0\n900\n")
	})
}
