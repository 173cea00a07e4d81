//go:build integration

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/adaptived/adaptived/internal/testbed"
	"github.com/adaptived/adaptived/internal/testkit"
)

// Each starts the shipped file, in which only the addresses have been changed.
var proxies = map[string]func(t *testing.T, dir, file string, port int){
	"nginx.conf": func(t *testing.T, dir, file string, port int) {
		writeFile(t, filepath.Join(dir, "site.conf"), strings.Replace(file, "listen 8000", fmt.Sprint("listen 127.0.0.1:", port), 1))
		main := "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\nhttp { access_log off; include site.conf;"
		for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
			main += fmt.Sprintf(" %s_temp_path tmp;", kind)
		}
		testkit.Run(t, nil, "nginx", "-e", "stderr", "-p", dir, "-c", writeFile(t, filepath.Join(dir, "nginx.conf"), main+" }"))
	},
	"Caddyfile": func(t *testing.T, dir, file string, port int) {
		file = "{\n\tadmin off\n\tdefault_bind 127.0.0.1\n}\n" + strings.Replace(file, ":8000 {", fmt.Sprintf(":%d {", port), 1)
		testkit.Run(t, []string{"XDG_DATA_HOME=" + dir, "XDG_CONFIG_HOME=" + dir}, "caddy", "run", "--config", writeFile(t, filepath.Join(dir, "Caddyfile"), file))
	},
}

func TestIntegrationProxies(t *testing.T) {
	for name, startProxy := range proxies {
		t.Run(name, func(t *testing.T) {
			var served atomic.Int64
			service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				served.Add(1)
				body, _ := io.ReadAll(r.Body)
				switch r.URL.Path {
				case "/private":
					w.WriteHeader(http.StatusForbidden)
				case "/crash":
					panic(http.ErrAbortHandler)
				}
				fmt.Fprintf(w, "%s %s %s", r.Method, r.URL.RequestURI(), body)
			}))
			t.Cleanup(service.Close)
			d := start(t, "policies.default = { key_header = 'X-API-Key', limits = [{ rate = '2/h' }] }")
			port := testbed.FreePort(t.Context())
			addresses := strings.NewReplacer("127.0.0.1:8080", strings.TrimPrefix(d.URL, "http://"), "127.0.0.1:3000", service.Listener.Addr().String())
			startProxy(t, t.TempDir(), addresses.Replace(readFile(t, "../../deploy/"+name)), port)
			try := func(path string, headers ...string) (testbed.Response, error) {
				return testbed.Fetch(t.Context(), d.HTTP, http.MethodPost, fmt.Sprint("http://127.0.0.1:", port, path), "payload", headers...)
			}
			send := func(path string, headers ...string) testbed.Response {
				r, err := try(path, headers...)
				testkit.OK(t, err)
				return r
			}
			testkit.Eventually(t, "the proxy answers", func() bool { _, err := try("/", "X-API-Key", "warm-up"); return err == nil })

			allowed := send("/a?b=c", "X-API-Key", "k")
			testkit.Equal(t, "an allowed request", allowed.Body, "POST /a?b=c payload")
			testkit.Equal(t, "its headers", allowed.Header.Get("X-RateLimit-Remaining")+allowed.Header.Get("RateLimit"), `1"hour";r=1;t=1800`)
			testkit.Equal(t, "the service's own 403", send("/private", "X-API-Key", "k").Status, http.StatusForbidden)

			before := served.Load()
			denied := send("/page.html?deny_status=403", "X-API-Key", "k")
			testkit.Equal(t, "a denial", fmt.Sprint(denied.Status, denied.Error, denied.Header.Get("X-RateLimit-Limit")), "429limited2")
			contains(t, "its body", denied.Body, `"retry_after":`+denied.Header.Get("Retry-After")+"}")
			testkit.Equal(t, "denied requests that reached the service", served.Load()-before, 0)
			for i, want := range []int{200, 200, 429} {
				testkit.Equal(t, "with a forged address", send("/", "X-Forwarded-For", fmt.Sprint("192.0.2.", i)).Status, want)
			}
			before = served.Load()
			testkit.Equal(t, "a service that fails", send("/crash", "X-API-Key", "other").Status, http.StatusBadGateway)
			testkit.Equal(t, "times that it was tried", served.Load()-before, 1)

			d.Signal(syscall.SIGSTOP)
			testkit.Equal(t, "with the daemon frozen", send("/a?b=c", "X-API-Key", "k").Body, "POST /a?b=c payload")
			d.Kill()
			testkit.Equal(t, "with the daemon down", send("/a?b=c", "X-API-Key", "k").Body, "POST /a?b=c payload")
		})
	}
}
