// Package e2e tests the built binary, with the race detector on, against real
// servers. The tests named Integration need the build tag integration, and
// nginx, Caddy, Prometheus and Chromium.
package e2e
