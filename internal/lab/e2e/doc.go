// Package e2e tests the built binary, with the race detector on, against real
// servers. The tests named Integration need the build tag integration, and the
// proxies and frameworks that make test-integrations installs.
package e2e
