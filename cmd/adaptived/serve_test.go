package main

import (
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestListeningBeyondLoopbackWithoutATokenWarns(t *testing.T) {
	for _, c := range []struct {
		ip, token string
		warns     bool
	}{{"127.0.0.1", "", false}, {"::", "", true}, {"192.0.2.1", "", true}, {"::", "set", false}} {
		var log strings.Builder
		cfg := &config.Config{Server: config.Server{APIToken: c.token}}
		announce(slog.New(slog.NewTextHandler(&log, nil)), cfg, engine.Source{}, &net.TCPAddr{IP: net.ParseIP(c.ip)})
		testkit.Equal(t, c.ip+" with token "+c.token, strings.Contains(log.String(), "WARN"), c.warns)
	}
}
