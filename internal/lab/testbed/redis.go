package testbed

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// A Redis is a redis-server with a folder of its own.
type Redis struct {
	*Process
	Port   int
	Client *redis.Client

	dir  string
	conf string
}

// StartRedis starts a server with these lines in its config file. The server saves no data
// unless the lines say so. With a "sentinel monitor" line, it is a Sentinel.
func StartRedis(ctx context.Context, lines ...string) (*Redis, error) {
	dir, err := os.MkdirTemp("", "adaptived-redis-")
	if err != nil {
		return nil, err
	}
	r := &Redis{Port: FreePort(ctx), dir: dir}
	r.conf = strings.Join(append([]string{"bind 127.0.0.1", "port " + strconv.Itoa(r.Port), "dir " + strconv.Quote(dir)}, lines...), "\n")
	if !r.isSentinel() {
		r.conf += "\nsave \"\"\nrepl-diskless-sync-delay 0"
	}
	r.Client = redis.NewClient(&redis.Options{
		Addr: r.Addr(), Protocol: 2, DialerRetries: 1, PoolSize: 1000,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	if err := r.Restart(ctx, true); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Redis) isSentinel() bool { return strings.Contains(r.conf, "sentinel monitor") }

// Restart starts a killed server again on its port. If empty is set, the server loses its data.
func (r *Redis) Restart(ctx context.Context, empty bool) error {
	args := []string{filepath.Join(r.dir, "redis.conf")}
	if empty {
		if err := os.RemoveAll(filepath.Join(r.dir, "appendonlydir")); err != nil {
			return err
		}
		if err := os.WriteFile(args[0], []byte(r.conf+"\n"), 0o600); err != nil {
			return err
		}
	}
	ready := "eady to accept connections"
	if r.isSentinel() {
		args, ready = append(args, "--sentinel"), "+monitor"
	}
	p, err := Start(nil, serverProgram(), args...)
	if err != nil {
		return err
	}
	r.Process = p
	return p.await(ctx, func() bool { return strings.Contains(p.Output(), ready) })
}

// serverProgram is redis-server, or valkey-server where only that is installed.
func serverProgram() string {
	for _, name := range []string{"redis-server", "valkey-server"} {
		if _, err := exec.LookPath(name); err == nil {
			return name
		}
	}
	return "redis-server"
}

// Addr returns the server's host and port.
func (r *Redis) Addr() string { return "127.0.0.1:" + strconv.Itoa(r.Port) }

// URL returns the server's URL.
func (r *Redis) URL() string { return "redis://" + r.Addr() }

// Info returns a number from INFO, or 0 if there is none.
func (r *Redis) Info(ctx context.Context, field string) float64 {
	_, rest, _ := strings.Cut(r.Client.Info(ctx).Val(), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	n, _ := strconv.ParseFloat(value, 64)
	return n
}

// Close ends the server and removes its folder.
func (r *Redis) Close() {
	if r.Process != nil {
		r.Kill()
	}
	_ = r.Client.Close() // its server is gone
	_ = os.RemoveAll(r.dir)
}
