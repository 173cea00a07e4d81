//go:build integration

package e2e

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// Each starts the shipped file, in which only the addresses have been changed.
var proxies = map[string]func(t *testing.T, dir, file string, port int){
	"nginx.conf": func(t *testing.T, dir, file string, port int) {
		writeFile(t, filepath.Join(dir, "site.conf"), strings.Replace(file, "listen 8000", fmt.Sprint("listen 127.0.0.1:", port), 1))
		main := "daemon off; master_process off; pid nginx.pid; error_log stderr; events { worker_connections 4096; }\nhttp { access_log off; include site.conf;"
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

// A proxy is nginx, Caddy or Envoy, with a service behind it.
type proxy struct {
	frontend
	daemon daemon
	served *atomic.Int64 // by the service, where a test needs to know
	log    func() string // Envoy's
}

// eachProxy runs a test for nginx and for Caddy.
func eachProxy(t *testing.T, test func(t *testing.T, name string)) {
	for name := range proxies {
		t.Run(name, func(t *testing.T) { test(t, name) })
	}
}

const envoyFile = "envoy.yaml"

// eachReporter runs a test for nginx, Caddy, and Envoy with its checks over gRPC.
func eachReporter(t *testing.T, test func(t *testing.T, name string)) {
	eachProxy(t, test)
	t.Run(envoyFile, func(t *testing.T) { test(t, envoyFile) })
}

const extAuthz = "ext_authz"

// eachProxySetup runs a test for nginx, Caddy, Envoy over gRPC, and Envoy with ext_authz.
func eachProxySetup(t *testing.T, test func(t *testing.T, name string)) {
	eachReporter(t, test)
	t.Run(extAuthz, func(t *testing.T) { test(t, extAuthz) })
}

func startProxy(t *testing.T, name string, d daemon, serviceURL string, edits ...func(string) string) proxy {
	t.Helper()
	switch name {
	case envoyFile:
		return startEnvoy(t, d, serviceURL, edits...)
	case extAuthz:
		return startEnvoy(t, d, serviceURL, append(edits, viaExtAuthz(t, d))...)
	}
	file := readFile(t, root+"deploy/"+name)
	for _, edit := range edits {
		file = edit(file)
	}
	host := func(url string) string { return strings.TrimPrefix(url, "http://") }
	port := testbed.FreePort(t.Context())
	proxies[name](t, t.TempDir(), strings.NewReplacer("127.0.0.1:8080", host(d.URL), "127.0.0.1:3000", host(serviceURL)).Replace(file), port)
	p := proxy{frontend: frontend{t, fmt.Sprint("http://127.0.0.1:", port), d.HTTP}, daemon: d}
	p.awaitListening()
	return p
}

// turnOn turns on the optional lines that match, as the manual says to.
func turnOn(pattern string) func(string) string {
	return func(file string) string {
		return regexp.MustCompile(`(?m)^(\s*)#(\S.*)$`).ReplaceAllStringFunc(file, func(line string) string {
			if regexp.MustCompile(pattern).MatchString(line) {
				return strings.Replace(line, "#", "", 1)
			}
			return line
		})
	}
}

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }
