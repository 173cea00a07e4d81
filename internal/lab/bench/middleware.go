package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// The target gets every report and runs its law, but sheds nothing: a load that jumps
// from none to 64 connections is a surge, and a refusal is cheaper than an answer.
const helloConfig = `
redis.url = %q
targets.api = { mode = "observe", latency.threshold = "200ms" }
policies.default = { target = "api", limits = [{ rate = "10000/366d" }] }
`

// helloScript goes after load.lua, and replaces its checks with requests to an application.
const helloScript = `
local requests, turn = {}, 0

function init(args)
  for i = 1, tonumber(args[2]) do
    requests[i] = wrk.format('GET', '/', { ['X-API-Key'] = 'user:' .. i })
  end
end

function request()
  turn = turn + 1
  return requests[turn * 7919 % #requests + 1]
end
`

// middleware measures each hello-world bare, behind adaptived, and behind the limiter that a user would pick instead.
func (r *rig) middleware(ctx context.Context) error {
	hellos := *r // with another script for wrk
	hellos.dir = filepath.Join(r.dir, "hello")
	if err := os.Mkdir(hellos.dir, 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(hellos.dir, "load.lua"), []byte(string(loadScript)+helloScript), 0o600); err != nil {
		return err
	}
	for _, h := range []hello{
		{name: "Go", start: startGo},
		{name: "Express", start: startExpress, peer: "rate-limiter-flexible", target: target{least: 0.9}},
		{name: "FastAPI", start: startFastAPI, peer: "limits", target: target{least: 1.2}},
	} {
		if err := hellos.compare(ctx, h); err != nil {
			return fmt.Errorf("%s: %w", h.name, err)
		}
	}
	return nil
}

func (r *rig) compare(ctx context.Context, h hello) error {
	if err := r.redis.Client.FlushAll(ctx).Err(); err != nil {
		return err
	}
	d, err := testbed.StartDaemon(ctx, r.binary, fmt.Sprintf(helloConfig, r.redis.URL()))
	if err != nil {
		return err
	}
	defer d.Close()

	limiters := []limiter{ours, none}
	if h.peer != "" {
		limiters = append(limiters, peer)
	}
	urls := map[limiter]string{}
	for _, l := range limiters {
		port := testbed.FreePort(ctx)
		stop, err := h.start(ctx, site{l, port, d.URL, r.redis.URL()})
		if err != nil {
			return err
		}
		defer stop()
		urls[l] = fmt.Sprint("http://127.0.0.1:", port)
	}

	// inTurn is like rig.alternate, but for any number of limiters.
	inTurn := func(l load) (map[limiter][]result, error) {
		rounds := map[limiter][]result{}
		for round := range r.rounds + 1 {
			for _, side := range limiters {
				res, err := r.greet(ctx, d, side, urls[side], l)
				if err != nil {
					return nil, err
				}
				if round > 0 {
					rounds[side] = append(rounds[side], res)
				}
			}
		}
		return rounds, nil
	}

	busy, err := inTurn(load{policy: "default", keys: 10_000, connections: connections})
	if err != nil {
		return err
	}
	const unit = "thousand requests/s"
	match{busy[ours], busy[none]}.show(h.name+": rate / bare", rate, unit, target{})
	if h.peer != "" {
		match{busy[ours], busy[peer]}.show(h.name+": rate / "+h.peer, rate, unit, h.target)
	}

	lone, err := inTurn(load{policy: "default", keys: 10_000, connections: 1, length: time.Second})
	if err != nil {
		return err
	}
	match{lone[ours], lone[none]}.showAdded(h.name + ": µs that adaptived adds")
	if h.peer != "" {
		match{lone[peer], lone[none]}.showAdded(h.name + ": µs that " + h.peer + " adds")
	}
	return nil
}

// greet runs wrk on a hello-world. Middleware that fails open is fast, so the daemon must have counted every request.
func (r *rig) greet(ctx context.Context, d *testbed.Daemon, side limiter, url string, l load) (result, error) {
	checked := func() float64 { return d.Metric(ctx, "adaptived_checks_total", `reason="ok"`, `source="redis"`) }
	before := checked()
	res, err := r.wrk(ctx, url, l)
	switch got := checked() - before; {
	case err != nil:
	case res.denied > 0:
		err = fmt.Errorf("with the limiter %q, %d requests were refused", side, res.denied)
	case side == ours && !(got >= float64(res.requests)):
		err = fmt.Errorf("only %.0f of %d requests were checked", got, res.requests)
	}
	return res, err
}

// showAdded shows by how much our side's median latency is the longer.
func (m match) showAdded(figure string) {
	var with, without, added []float64
	for i := range m.ours {
		a, b := m.ours[i].p50, m.theirs[i].p50
		with, without, added = append(with, a), append(without, b), append(added, a-b)
	}
	show(figure, median(added), target{}, fmt.Sprintf("p50 on one connection: %.0f against %.0f µs", median(with), median(without)))
}
