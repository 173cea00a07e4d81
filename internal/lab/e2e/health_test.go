package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"syscall"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func freeAddress(t *testing.T) string { return fmt.Sprint("127.0.0.1:", testbed.FreePort(t.Context())) }

// awaitDaemon waits for a process that was told to listen on address.
func awaitDaemon(t *testing.T, p *testbed.Process, address string) daemon {
	t.Helper()
	d := daemon{&testbed.Daemon{Process: p, URL: "http://" + address, HTTP: &http.Client{Timeout: testbed.Patience}}, t}
	t.Cleanup(func() {
		lacks(t, "the log", d.Output(), "DATA RACE")
		if t.Failed() {
			t.Logf("the daemon's log:\n%s", d.Output())
		}
	})
	d.awaitLog("listening")
	return d
}

func healthIs(t *testing.T, what string, want bool, env []string, args ...string) string {
	t.Helper()
	output, ok := run(t, env, program, append([]string{"health"}, args...)...)
	testkit.Equal(t, fmt.Sprintf("healthy %s (%s)", what, output), ok, want)
	return output
}

func TestHealthFollowsTheProcess(t *testing.T) {
	t.Parallel()
	address, nobody := freeAddress(t), freeAddress(t)
	file := "ADAPTIVED_CONFIG=" + configFile(t, fmt.Sprintf("server = { listen = %q, api_token = 'secret', drain = '10m' }", nobody))
	env := []string{file, "ADAPTIVED_LISTEN=" + address}
	d := awaitDaemon(t, testkit.Run(t, env, program), address)
	healthIs(t, "by the environment", true, env)
	healthIs(t, "by --listen", true, []string{file}, "--listen", address)
	healthIs(t, "by --url, with no config", true, nil, "--url", d.URL, "--config", "absent.toml")
	contains(t, "the cause", healthIs(t, "at the file's address", false, []string{file}), nobody)
	contains(t, "the cause", healthIs(t, "at no address", false, env, "--listen", "8080"), "not a host and port")

	d.Signal(syscall.SIGTERM)
	d.awaitLog("draining")
	healthIs(t, "in a drain", true, env)
	d.Kill()
	contains(t, "the cause", healthIs(t, "once it is gone", false, env), "connection refused")
}

func TestHealthNeedsA200AndSendsNoToken(t *testing.T) {
	t.Parallel()
	unhealthy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		lacks(t, "the request", fmt.Sprint(r.Header), "hunter2")
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	defer unhealthy.Close()
	env := []string{"ADAPTIVED_LISTEN=" + unhealthy.Listener.Addr().String(), "ADAPTIVED_ADMIN_TOKEN=hunter2"}
	contains(t, "the cause", healthIs(t, "with a 503", false, env), "503")
}

func TestHealthWorksWithInvalidFiles(t *testing.T) {
	t.Parallel()
	cert := testkit.SelfSigned(t, "limiter.test")
	for name, secure := range map[string]string{"plain": "", "TLS": fmt.Sprintf("tls_cert = %q\ntls_key = %q\n", cert.File, cert.KeyFile)} {
		address := freeAddress(t)
		listen := fmt.Sprintf("listen = %q # here\n", address)
		file := configFile(t, "[server]\n"+listen+secure)
		env := []string{"ADAPTIVED_CONFIG=" + file}
		d := awaitDaemon(t, testkit.Run(t, env, program), address)
		healthIs(t, name, true, env)
		if secure != "" {
			writeFile(t, cert.File, readFile(t, testkit.SelfSigned(t, "limiter.test").File))
			healthIs(t, "with a certificate that is not yet in use", true, env)
		}

		for _, invalid := range []string{
			"[server]\n" + listen + "drain = 5\n",
			"not TOML\r\n[server]\r\n" + listen,
			"\ufeffserver." + listen + "[policies\n",
			fmt.Sprintf("[envoy]\nlisten = %q\n[server]\napi_token_file = 'absent'\n", freeAddress(t)) + listen,
		} {
			writeFile(t, file, invalid)
			healthIs(t, name+" with "+invalid, true, env)
		}
		testkit.OK(t, os.Remove(file))
		env = append(env, "ADAPTIVED_LISTEN="+address)
		healthIs(t, name+" with no file", true, env)

		d.Kill()
		output := healthIs(t, name+", once it is gone", false, env)
		contains(t, "the cause", output, "connection refused")
		contains(t, "the cause", output, "cannot read the config")
	}
}
