//go:build integration

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

var nodeFrameworks = map[string]framework{
	"node:http": {command: node("http.js"), workers: 1, goodput: 0.85},
	"Express":   {command: node("express.js"), workers: 1, goodput: 0.85, routes: "/users/:id"},
	"Fastify":   {command: node("fastify.js"), workers: 1, goodput: 0.85, routes: "/users/:id /orgs/:org/teams/:id"},
}

func node(file string) func(*testing.T, string) []string {
	return func(*testing.T, string) []string { return []string{"node", "../apps/" + file} }
}

func TestIntegrationTheNodeClientsOwnTests(t *testing.T) {
	t.Log(succeeds(t, clientTestEnv(t), "node", "--test", "--test-reporter=spec", root+"client/node/test/client.test.js", root+"client/node/test/middleware.test.js"))
}

func TestIntegrationTheManualsNodePrograms(t *testing.T) {
	blocks := examples(t, "node.md", "js")
	for i, name := range []string{"Express", "Fastify"} {
		t.Run(name, func(t *testing.T) {
			limitsEachKey(t, blocks[i], "app.mjs", "node", "--input-type=module", "--eval", "CODE")
		})
	}

	// This fails on a timeout, which a busy machine must not cause.
	code := strings.Replace(blocks[2], `'http://127.0.0.1:8080'`, fmt.Sprintf("%q, timeoutMs: 60000", start(t, shippedConfig(t)).URL), 1)
	testkit.Equal(t, "the calls", succeeds(t, []string{"NO_COLOR=1"}, "node", "--input-type=module", "--eval", code), "true 495 0\n")
}
