package redisconn_test

import (
	"fmt"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/redisconn"
)

var count = redisconn.NewScript(`return redis.call('INCR', KEYS[1])`)

func TestNoCallIsLostOnATLSConnectionThatTheServerHasClosed(t *testing.T) {
	cert, port := testkit.SelfSigned(t, "127.0.0.1"), testbed.FreePort(t.Context())
	server := testkit.Redis(t, append(cert.RedisLines(port), "timeout 1")...)
	conn, err := redisconn.Open(redisconn.Options{URL: fmt.Sprint("rediss://127.0.0.1:", port), CAFile: cert.File, Timeout: testbed.Patience}, testkit.Quiet)
	testkit.OK(t, err)
	defer conn.Close()
	for round := range int64(2) {
		opened := server.Info(t.Context(), "total_connections_received")
		for call := range int64(10) {
			reply, err := conn.Run(t.Context(), count, "k")
			testkit.OK(t, err)
			testkit.Equal(t, "count", reply.Val().(int64), 10*round+call+1)
		}
		testkit.Between(t, "connections for ten calls", server.Info(t.Context(), "total_connections_received")-opened, 1, 5)
		testkit.Eventually(t, "the idle connection is closed", func() bool { return server.Info(t.Context(), "connected_clients") == 1 })
	}
}
