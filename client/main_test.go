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
queue.limits = [{ rate = "2/s", burst = 5, algorithm = "leaky_bucket" }]
ip = { key_type = "ip", limits = [{ rate = "1/h" }] }
default = { target = "api", limits = [{ rate = "1000/s" }] }
`

func TestMain(m *testing.M) {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	cfg, err := config.Parse("test", []byte(daemonConfig), config.Overrides{})
	check(err)
	daemon, err = engine.Start(cfg, engine.Options{Log: testkit.Quiet, Level: new(slog.LevelVar)})
	check(err)
	ln, err := testbed.Listen(context.Background())
	check(err)
	daemonURL = "http://" + ln.Addr().String()
	go func() { check(httpapi.New(daemon, metrics.New(), testkit.Quiet).Serve(context.Background(), ln)) }()
	os.Exit(m.Run())
}
