//go:build integration

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// These tests run the clients of earlier releases, with their own applications and tests,
// against this daemon. They share no cases with the tests of today's clients, which change.

// oldPolicies is what the second release's applications and tests expect.
const oldPolicies = `
server.api_token = "secret"
targets.api = { latency.threshold = "10min", errors.threshold = 99 }
[policies]
default = { target = "api", limits = [{ rate = "1000/s" }], overrides = { vip = "gold" } }
gold = { target = "api", limits = [{ rate = "1000/s" }] }
small = { limits = [{ rate = "2/h" }], deny = ["spam"] }
queue.limits = [{ rate = "2/3s", burst = 5, algorithm = "leaky_bucket" }]
ip = { key_type = "ip", limits = [{ rate = "2/h" }] }
`

// thirdPolicies is what the third release's applications and tests expect.
const thirdPolicies = oldPolicies + `line = { target = "api", limits = [{ rate = "2/3s", burst = 5, algorithm = "leaky_bucket" }] }
`

// These are for its clients' tests of leases.
const (
	thirdPythonLeases = thirdPolicies + `
one = { target = "api", limits = [{ in_flight = 1, lease = "10min" }] }
brief.limits = [{ in_flight = 1, lease = "3s" }]
login = { count_statuses = [401], limits = [{ rate = "2/h", algorithm = "sliding_log", block_for = "15m" }] }
`
	thirdNodeLeases = `
server.api_token = "secret"
[policies]
default.limits = [{ name = "hour", rate = "1000/h" }]
one.limits = [{ name = "jobs", in_flight = 1, lease = "10min" }]
`
)

// oldApps gives, for each middleware, the command that serves its application on a port.
var oldApps = map[string]func(t *testing.T, source, port string) []string{
	"Go": func(t *testing.T, source, _ string) []string {
		main, err := filepath.Abs("testdata/release2/app.go")
		testkit.OK(t, err)
		overlay, err := json.Marshal(map[string]any{"Replace": map[string]string{source + "/cmd/app/main.go": main}})
		testkit.OK(t, err)
		binary := filepath.Join(filepath.Dir(program), "app-"+filepath.Base(source)) // go leaves it alone if it is up to date
		succeeds(t, nil, "go", "build", "-C", source, "-overlay", writeFile(t, t.TempDir()+"/overlay.json", string(overlay)), "-o", binary, "./cmd/app")
		return []string{binary}
	},
	"WSGI": func(t *testing.T, source, port string) []string {
		return []string{python(t, "gunicorn"), "--chdir=" + source + "/internal/lab/apps", "--threads=20", "--bind=127.0.0.1:" + port, "flask_app:app"}
	},
	"ASGI": func(t *testing.T, source, port string) []string {
		return []string{python(t, "uvicorn"), "--app-dir=" + source + "/internal/lab/apps", "--no-access-log", "--port=" + port, "fastapi_app:app"}
	},
	"Node": func(t *testing.T, source, _ string) []string {
		dir := t.TempDir()
		ws, err := filepath.Abs("../node_modules/ws")
		testkit.OK(t, err)
		testkit.OK(t, os.CopyFS(dir, os.DirFS(source+"/internal/lab/apps")))
		testkit.OK(t, os.CopyFS(dir+"/node_modules/adaptived", os.DirFS(source+"/client/node")))
		testkit.OK(t, os.Symlink(ws, dir+"/node_modules/ws"))
		writeFile(t, dir+"/package.json", `{"type":"module"}`)
		return []string{"node", dir + "/http.js"}
	},
}

// oldEnv puts the release's Python client before the one that is installed.
func oldEnv(source string, d daemon) []string {
	return []string{"PYTHONPATH=" + source + "/client/python", "ADAPTIVED_URL=" + d.URL, "ADAPTIVED_API_TOKEN=secret", "TIMEOUT_MS=2000"}
}

func startOldApp(t *testing.T, r release, name string, d daemon) frontend {
	t.Helper()
	source, port := r.source(t), fmt.Sprint(testbed.FreePort(t.Context()))
	command := oldApps[name](t, source, port)
	process := testkit.Run(t, append(oldEnv(source, d), "PORT="+port, "HOME="+t.TempDir()), command[0], command[1:]...)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the application's log:\n%.5000s", process.Output())
		}
	})
	f := frontend{t: t, url: "http://127.0.0.1:" + port, web: &http.Client{Timeout: testbed.Patience, Transport: new(http.Transport)}}
	f.awaitListening()
	return f
}

func TestIntegrationReleasedClientsCheckAndReport(t *testing.T) {
	eachReleaseFromTheSecond(t, checkAndReport)
}

func checkAndReport(t *testing.T, old release) {
	for name := range oldApps {
		t.Run(name, func(t *testing.T) {
			d := start(t, oldPolicies)
			f := startOldApp(t, old, name, d)
			r := f.get("/", "X-Plan", "small")
			testkit.Equal(t, "an answer", r.Body+" "+r.Header.Get("X-RateLimit-Remaining")+" "+r.Header.Get("RateLimit-Policy"), `ok 1 "hour";q=2;w=3600`)
			testkit.Equal(t, "the rest", f.statuses(http.MethodGet, "X-Plan", "small"), "200 429 429")
			testkit.Equal(t, "a blocked key", f.get("/", "X-Plan", "small", "X-API-Key", "spam").Message, "This client is blocked.")
			testkit.Equal(t, "an unknown plan's limit", f.get("/", "X-Plan", "platinum").Header.Get("X-RateLimit-Limit"), "1000")
			for _, step := range [][2]string{
				{"peek?key=a&cost=2", "ok 2 0min"}, {"check?key=a&cost=2", "ok 0 0min"}, {"check?key=b&key=a&cost=1", "limited 0 30min"},
				{"charge?key=a&cost=3", "ok -3 0min"}, {"refund?key=a&cost=4", "ok 1 0min"}, {"check?key=a&cost=-1", "400 invalid_cost"},
			} {
				testkit.Equal(t, step[0], f.get("/call/"+step[0]).Body, step[1])
			}
			testkit.Eventually(t, "reported latencies and errors reach the signals", func() bool {
				f.get("/?sleep=100")
				f.get("/?sleep=100&status=502")
				return d.metric("signal", `signal="latency"`) >= 0.09 && d.metric("signal", `signal="errors"`) >= 0.2
			})
		})
	}
}

func TestIntegrationTheThirdReleasesClientsNameRoutesAndReleaseLeases(t *testing.T) {
	for name := range oldApps {
		t.Run(name, func(t *testing.T) {
			d := start(t, thirdPythonLeases+"[routes]\n'/decision' = { skip = true }\n")
			f := startOldApp(t, thirdRelease, name, d)
			for range 3 {
				testkit.Eventually(t, "the only place is free", func() bool { return f.get("/", "X-Plan", "one").Status == http.StatusOK })
			}
			testkit.Equal(t, "some check had no lease", d.metric("unleased_checks_total") > 0, false)
			contains(t, "the decision on a skipped route", f.get("/decision").Body, "exempt")
			testkit.Eventually(t, "a route has their latencies", func() bool {
				f.get("/?sleep=100")
				return slices.ContainsFunc(d.status().Targets[0].Routes, func(r testbed.Route) bool { return r.Name == "GET /" && r.Latency >= 0.09 })
			})
		})
	}
}

func TestIntegrationAReleasedClientsReportsHoldAnOverload(t *testing.T) {
	eachReleaseFromTheSecond(t, func(t *testing.T, r release) {
		d := start(t, strings.Replace(oldPolicies, "10min", "200ms", 1))
		capacity := traffic.Condition{Workers: 2, Work: 38 * time.Millisecond}.Capacity() // as in app.go
		load := flood(t, traffic.Stream{URL: startOldApp(t, r, "Go", d).url + "/work", Rate: 3 * capacity})
		awaitGoodput(t, load, 0.85, steady(capacity), 400*time.Millisecond)
	})
}

// oldTestEnv starts the daemons that a release's tests of its clients call.
func oldTestEnv(t *testing.T, source, policies string) []string {
	certificate := testkit.SelfSigned(t, "localhost")
	secure := start(t, fmt.Sprintf("server.tls_cert = %q\nserver.tls_key = %q\n", certificate.File, certificate.KeyFile)+policies)
	env := append(oldEnv(source, start(t, policies)),
		"TLS_URL="+strings.Replace(secure.URL, "http://127.0.0.1", "https://localhost", 1), "TLS_CA="+certificate.File)
	contains(t, "the Python client's path", succeeds(t, env, python(t, "python"), "-c", "import adaptived; print(adaptived.__file__)"), source)
	return env
}

func TestIntegrationTheSecondReleasesClientsPassTheirOwnTests(t *testing.T) {
	source := release(secondRelease).source(t)
	env := oldTestEnv(t, source, oldPolicies)
	t.Log(succeeds(t, env, python(t, "pytest"), "-q", "-p", "no:cacheprovider", source+"/client/python/tests"))
	t.Log(succeeds(t, env, "node", "--test", "--test-reporter=spec", source+"/client/node/test/client.test.js", source+"/client/node/test/middleware.test.js"))
}

func TestIntegrationTheThirdReleasesClientsPassTheirOwnTests(t *testing.T) {
	source := release(thirdRelease).source(t)
	t.Run("Python", func(t *testing.T) {
		env := append(oldTestEnv(t, source, thirdPolicies),
			"LEASES_URL="+start(t, thirdPythonLeases).URL, "OLD_URL="+startBinary(t, release(secondRelease).daemon(t), thirdPolicies).URL)
		t.Log(succeeds(t, env, python(t, "pytest"), "-q", "-p", "no:cacheprovider", source+"/client/python/tests"))
	})
	t.Run("Node", func(t *testing.T) {
		env := append(oldTestEnv(t, source, thirdPolicies), "LEASES_URL="+start(t, thirdNodeLeases).URL)
		files, err := filepath.Glob(source + "/client/node/test/*.test.mjs")
		testkit.OK(t, err)
		testkit.Equal(t, "test files", len(files), 5)
		t.Log(succeeds(t, env, "node", append([]string{"--test", "--test-reporter=spec"}, files...)...))
	})
}
