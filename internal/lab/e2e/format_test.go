package e2e

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// This is what format 1 stored. Later releases must open it: never edit the
// keys or the layouts. Only the times are the test's own, as old ones would
// have lapsed.
func TestFormat1StateOpens(t *testing.T) {
	t.Parallel()
	server, now := testkit.Redis(t), time.Now().UnixMicro()
	le := func(size int, n int64) []byte { return binary.LittleEndian.AppendUint64(nil, uint64(n))[:size] }
	const policies = `
[targets.api]
[policies]
token.limits = [{ rate = "100/366d" }]
large.limits = [{ name = "huge", rate = "1000000000/366d" }]
leaky.limits = [{ rate = "100/366d", algorithm = "leaky_bucket" }]
fixed.limits = [{ rate = "100/day", algorithm = "fixed_window" }]
sliding.limits = [{ rate = "100/h", algorithm = "sliding_window" }]
log = { key_type = "ip", limits = [{ rate = "100/min", algorithm = "sliding_log" }] }
default = { target = "api", limits = [{ rate = "100/s" }] }
`
	// The start of a day that is still to come: a window's state then stands still.
	ahead := (now/86_400e6 + 2) * 86_400e6
	stored := []struct {
		policy, key, redisKey string
		value                 []byte
		remaining             int64
	}{
		{"token", "user:42", "adaptived:1:{hU1}2UZF_WcdXAW3x", slices.Concat(le(6, now), le(6, 41_500_000)), 41},
		{"large", "user:42", "adaptived:1:{Bd3}U11fFVaQtfBKZ", slices.Concat(le(6, ahead), le(8, 300_000_000e6)), 300_000_000},
		{"leaky", "user:42", "adaptived:1:{6bF}_AExPXwZckGOj", slices.Concat(le(6, now), le(6, 41_500_000)), 58},
		{"fixed", "user:42", "adaptived:1:{2YB}8ylyPKeLLVkzR", slices.Concat(le(7, ahead), le(4, 41)), 59},
		{"sliding", "user:42", "adaptived:1:{0ty}YoGK3pQybJNzP", slices.Concat(le(7, ahead), le(4, 41), le(4, 9)), 50},
		{"log", "2001:db8::1", "adaptived:1:{3pc}pwHWiOCy-iVxj", slices.Concat(le(7, now-3600e6), le(7, ahead), le(7, ahead)), 98},
	}
	for _, s := range stored {
		testkit.OK(t, server.Client.Set(t.Context(), s.redisKey, s.value, time.Hour).Err())
	}
	testkit.OK(t, server.Client.HSet(t.Context(), "adaptived:1:target:api", "turn", fmt.Sprint(now), "samples", "0",
		"pin", `{"scale":0.5,"shed":true,"until":"2200-01-01T00:00:00Z"}`, "state", readFile(t, "testdata/format1-state.json")).Err())

	d := start(t, policies+redisAt(server.URL()))
	for _, s := range stored {
		testkit.Equal(t, s.policy, d.peek(s.policy, s.key).Remaining, s.remaining)
	}
	awaitLimit([]daemon{d}, 50)
	contains(t, "the state that follows", server.Client.HGet(t.Context(), "adaptived:1:target:api", "state").Val(), `"cause":"latency"`)
}
