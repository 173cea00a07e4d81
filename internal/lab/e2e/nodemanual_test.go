//go:build integration

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestIntegrationTheManualsNodePrograms(t *testing.T) {
	programs := []struct {
		name string
		test func(t *testing.T, code string)
	}{
		{"Express", nodeServerLimits},
		{"Fastify", nodeServerLimits},
		{"Koa", nodeServerLimits},
		{"Hono", nodeServerLimits},
		{"node:http", nodeServerLimits},
		{"options", func(t *testing.T, code string) {
			d := start(t, shippedConfig(t))
			f := runExample(t, d, strings.Replace(code, "policy:", "timeoutMs: 60000, policy:", 1), "app.mjs", "node", "--input-type=module", "--eval", "CODE")
			for _, want := range []string{"200 1 left", "200 0 left", `429 {"problem":"limited","upgrade":"/pricing"}` + "\n"} {
				r := f.get("/", "X-API-Key", "acme")
				testkit.Equal(t, "a key with its own quota", fmt.Sprint(r.Status, " ", r.Body), want)
			}
			testkit.Equal(t, "a skipped request", f.get("/about", "X-API-Key", "acme").Body, "plenty left")
			testkit.Equal(t, "another key", f.get("/", "X-API-Key", "abc").Body, "29 left")
		}},
		{"single calls", func(t *testing.T, code string) {
			testkit.Equal(t, "the output", nodeOutput(t, start(t, shippedConfig(t)), code), "true 495 0\n")
		}},
		{"leases", func(t *testing.T, code string) {
			testkit.Equal(t, "the output", nodeOutput(t, start(t, examples(t, "node.md", "toml")[0]), code), "false\ntrue\n")
		}},
		{"Jest", func(t *testing.T, code string) {
			dir := commonJSProject(t, "limit.test.js", nodeCalling(start(t, shippedConfig(t)), code))
			contains(t, "Jest's output", succeeds(t, []string{"NO_COLOR=1"}, "sh", "-c", `cd "$0" && node_modules/.bin/jest`, dir), "1 passed")
		}},
	}
	blocks := examples(t, "node.md", "js")
	testkit.Equal(t, "programs", len(blocks), len(programs))
	for i, program := range programs {
		t.Run(program.name, func(t *testing.T) { program.test(t, blocks[i]) })
	}

	t.Run("NestJS, as CommonJS under node16", func(t *testing.T) {
		dir := commonJSProject(t, "main.ts", examples(t, "node.md", "ts")[0])
		succeeds(t, nil, "sh", "-c", `cd "$0" && node_modules/.bin/tsc --strict --module node16 --experimentalDecorators --types node main.ts`, dir)
		limitsEachKey(t, readFile(t, dir+"/main.js"), "main.js", "node", "--eval", "CODE")
	})
}

func nodeServerLimits(t *testing.T, code string) {
	limitsEachKey(t, code, "app.mjs", "node", "--input-type=module", "--eval", "CODE")
}

func nodeOutput(t *testing.T, d daemon, code string) string {
	return succeeds(t, []string{"NO_COLOR=1"}, "node", "--input-type=module", "--eval", nodeCalling(d, code))
}

// nodeCalling points a program at a daemon, with a timeout that a busy machine cannot reach.
func nodeCalling(d daemon, code string) string {
	return strings.Replace(code, `'http://127.0.0.1:8080'`, fmt.Sprintf("%q, timeoutMs: 60000", d.URL), 1)
}

// commonJSProject makes a project with one file, no settings, and the lab's packages.
func commonJSProject(t *testing.T, file, code string) (dir string) {
	dir = t.TempDir()
	packages, err := filepath.Abs("../node_modules")
	testkit.OK(t, err)
	testkit.OK(t, os.Symlink(packages, dir+"/node_modules"))
	writeFile(t, dir+"/package.json", "{}")
	writeFile(t, filepath.Join(dir, file), code)
	return dir
}
