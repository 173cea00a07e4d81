package client_test

import (
	"context"
	"log"
	"log/slog"
	"os"
	"testing"

	"github.com/adaptived/adaptived/httpapi"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/metrics"
)

// The tests and examples talk to a real daemon in this process.
var (
	daemonURL string
	daemon    *engine.Engine
)

const daemonConfig = `
server.api_token = "secret"
[targets]
api = { latency.threshold = "10min", errors.threshold = 99 }
[policies]
free.limits = [{ rate = "2/h" }]
one.limits = [{ in_flight = 1, lease = "10m" }]
hundred.limits = [{ rate = "100/366d" }]
queue.limits = [{ rate = "2/s", burst = 5, algorithm = "leaky_bucket" }]
ip = { key_type = "ip", limits = [{ rate = "1/h" }] }
default = { target = "api", limits = [{ rate = "1000/s" }] }
`

// startDaemon serves daemonConfig until ctx ends. Served then gets the server's error.
func startDaemon(ctx context.Context) (e *engine.Engine, url string, served <-chan error, err error) {
	cfg, err := config.Parse("test", []byte(daemonConfig), config.Overrides{})
	if err != nil {
		return nil, "", nil, err
	}
	ln, err := testbed.Listen(ctx)
	if err != nil {
		return nil, "", nil, err
	}
	if e, err = engine.Start(cfg, engine.Options{Log: testkit.Quiet, Level: new(slog.LevelVar)}); err != nil {
		return nil, "", nil, err
	}
	ended := make(chan error, 1)
	go func() { ended <- httpapi.New(e, metrics.New(), testkit.Quiet).Serve(ctx, ln) }()
	return e, "http://" + ln.Addr().String(), ended, nil
}

func TestMain(m *testing.M) {
	e, url, served, err := startDaemon(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	daemon, daemonURL = e, url
	go func() { log.Fatal(<-served) }()
	os.Exit(m.Run())
}
