package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// A limiter names the middleware that a hello-world runs behind. It is the value of LIMITER.
type limiter string

const (
	none limiter = "none"
	ours limiter = "adaptived"
	peer limiter = "peer"
)

// A hello is a hello-world in one framework.
type hello struct {
	name   string
	start  func(context.Context, site) (stop func(), err error)
	peer   string // the usual Redis library, if it is measured
	target target // for our rate over the peer's
}

// A site is one copy of a hello-world.
type site struct {
	limiter             limiter
	port                int
	daemonURL, redisURL string
}

// startGo serves from this process, which only waits while wrk runs.
func startGo(ctx context.Context, s site) (stop func(), err error) {
	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "hello") })
	if s.limiter == ours {
		key := func(r *http.Request) string { return r.Header.Get("X-API-Key") }
		handler = client.New(s.daemonURL, client.Options{}).Middleware(client.MiddlewareOptions{Key: key})(handler)
	}
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprint("127.0.0.1:", s.port))
	if err != nil {
		return nil, err
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(ln) }() // wrk reports a server that has gone
	return func() { _ = server.Close() }, nil
}

func startExpress(ctx context.Context, s site) (stop func(), err error) {
	return s.run(ctx, "node", "internal/lab/apps/hello_express.js")
}

func startFastAPI(ctx context.Context, s site) (stop func(), err error) {
	return s.run(ctx, "bin/python/bin/uvicorn", "--app-dir=internal/lab/apps", "--loop=uvloop", "--http=httptools",
		"--no-access-log", fmt.Sprint("--port=", s.port), "hello_fastapi:app")
}

// run starts a program from the repository's root, where make clients has installed what it needs.
func (s site) run(ctx context.Context, name string, args ...string) (stop func(), err error) {
	env := []string{
		"LIMITER=" + string(s.limiter), fmt.Sprint("PORT=", s.port), "ADAPTIVED_URL=" + s.daemonURL, "REDIS_URL=" + s.redisURL,
		"NODE_ENV=production",
	}
	p, err := testbed.Start(env, name, args...)
	if err != nil {
		return nil, err
	}
	if err := testbed.Until(ctx, func() bool {
		_, err := testbed.Fetch(ctx, http.DefaultClient, http.MethodGet, fmt.Sprint("http://127.0.0.1:", s.port), "")
		return err == nil
	}); err != nil {
		p.Kill()
		return nil, fmt.Errorf("%s did not start: %w\n%s", name, err, p.Output())
	}
	return p.Kill, nil
}
