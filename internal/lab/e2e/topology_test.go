package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// aclRule is the one that the manual gives.
const aclRule = "~adaptived:* +evalsha +eval +time +mget +set +del +pexpire +expire +hset +hget +hmget +hdel +zadd +zrem +zremrangebyscore +zcard +select +cluster|slots +asking"

func TestWaysToReachOneRedis(t *testing.T) {
	t.Parallel()
	contains(t, "the manual", readFile(t, root+"docs/redis.md"), aclRule)
	dir, err := os.MkdirTemp("", "") // a socket's path must be short
	testkit.OK(t, err)
	t.Cleanup(func() { testkit.OK(t, os.RemoveAll(dir)) })
	socket := filepath.Join(dir, "s")
	server := testkit.Redis(t, "requirepass hunter2/", "user limiter on >hunter2 "+aclRule, "unixsocket "+socket)

	for name, c := range map[string]struct{ redis, cause string }{
		"a password":       {redisAt("redis://:hunter2%2F@" + server.Addr() + "/1"), ""},
		"an ACL user":      {redisAt("redis://limiter:hunter2@" + server.Addr() + "/2"), ""},
		"a Unix socket":    {redisAt("unix://:hunter2%2F@" + socket + "?db=4"), ""},
		"a wrong password": {redisAt("redis://:hunter22@" + server.Addr()), "wrong user name or password"},
		"no password":      {redisAt(server.URL()), "Redis wants a password"},
	} {
		t.Run(name, func(t *testing.T) {
			d := start(t, strings.Replace(adaptive, "[server]", "[server]\nlog_level = 'debug'", 1)+policyForEach(1)+c.redis)
			if c.cause != "" {
				contains(t, "the outage", d.status().Store.Outages[0].Cause, c.cause)
				d.awaitLog(c.cause)
			} else {
				usesEveryCommand(d)
			}
			lacks(t, "the log and /status", d.Output()+d.do(http.MethodGet, "/status", "").Body, "hunter2")
		})
	}
}

func TestAnACLThatAllowsOnlyChecksIsNamed(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t, "user limiter on >secret ~adaptived:* +evalsha +eval +time +mget +set +del +pexpire")
	d := start(t, adaptive+redisAt("redis://limiter:secret@"+server.Addr()))
	testkit.Equal(t, "a check's source", d.check("default", "k").Source, "redis")
	for _, rule := range []string{"+zadd", "+hset"} {
		testkit.Eventually(t, "/status asks for "+rule, func() bool { return strings.Contains(fmt.Sprint(d.status().Store.Refusals), rule) })
		d.awaitLog(rule)
	}
	testkit.Equal(t, "log lines about the count", strings.Count(d.Output(), "counting the fleet"), 1)

	testkit.OK(t, server.Client.ACLSetUser(t.Context(), "limiter", strings.Fields(aclRule)...).Err())
	testkit.Eventually(t, "/status has no refusals", func() bool { return len(d.status().Store.Refusals) == 0 })
}

func usesEveryCommand(d daemon) {
	admin := []string{"Authorization", "Bearer admin"}
	for _, r := range []testbed.Response{
		d.check("sliding_log", "k"), d.check("sliding_log", "k"), d.post("/admin/reset", `{"key":"k","policy":"sliding_log"}`, admin...),
	} {
		testkit.Equal(d.t, "source", r.Source, "redis")
	}
	contains(d.t, "a pin", d.do(http.MethodPut, "/admin/targets/api/pin", `{"scale":0.5}`, admin...).Body, `"fleet":true`)
	awaitLimit([]daemon{d}, 100)
	testkit.Equal(d.t, "refusals", fmt.Sprint(d.status().Store.Refusals), "[]")
}

func awaitReplica(t *testing.T, master *testbed.Redis) {
	t.Helper()
	testkit.Eventually(t, "the replica has caught up", func() bool {
		conn := master.Client.Conn() // WAIT counts this connection's writes
		defer conn.Close()           //nolint:errcheck // nothing is buffered
		conn.Publish(t.Context(), "sync", "")
		conn.Do(t.Context(), "eval", "redis.call('PUBLISH', 'sync', '')", 0)
		return conn.Wait(t.Context(), 1, time.Second).Val() == 1
	})
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	master := testkit.Redis(t)
	testkit.Redis(t, fmt.Sprint("replicaof 127.0.0.1 ", master.Port))
	awaitReplica(t, master)
	sentinel := testkit.Redis(t, fmt.Sprintf("sentinel monitor main 127.0.0.1 %d 1", master.Port),
		"sentinel down-after-milliseconds main 2000", "sentinel failover-timeout main 5000")
	testkit.Eventually(t, "the Sentinel knows the replica", func() bool {
		return strings.Contains(fmt.Sprint(sentinel.Client.Do(t.Context(), "sentinel", "replicas", "main").Val()), "master-link-status ok")
	})
	d := start(t, policyForEach(100)+fmt.Sprintf("[redis]\nmode = 'sentinel'\ntimeout = '1s'\nurl = '%s?master_name=main'", sentinel.URL()))
	testkit.Eventually(t, "Redis answers", func() bool { return d.peek("token_bucket", "k").Source == "redis" })
	for range 10 {
		d.check("token_bucket", "k")
	}
	awaitReplica(t, master)

	master.Signal(syscall.SIGSTOP) // worse than dying: nothing says that it is gone
	testkit.Equal(t, "the source in the failover", d.peek("token_bucket", "k").Source, "fallback")
	testkit.Eventually(t, "the new master has the count", func() bool {
		r := d.peek("token_bucket", "k")
		return r.Source == "redis" && r.Remaining == 90
	})
}
