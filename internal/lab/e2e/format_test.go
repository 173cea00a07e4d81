package e2e

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// This is what format 1 stored. Later releases must open it: never edit the
// keys or the layouts. Only the times are the test's own, as old ones would
// have expired.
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

// This is what the second release added to format 1: debts, lockouts and calendars.
// Never edit the keys or the layouts.
func TestTheSecondReleasesStateOpens(t *testing.T) {
	t.Parallel()
	server, now := testkit.Redis(t), time.Now().UnixMicro()
	le := func(size int, n int64) []byte { return binary.LittleEndian.AppendUint64(nil, uint64(n))[:size] }
	const policies = `
[policies]
token.limits = [{ rate = "100/100d" }]
leaky.limits = [{ rate = "100/100d", algorithm = "leaky_bucket" }]
fixed.limits = [{ rate = "100/day", algorithm = "fixed_window" }]
sliding.limits = [{ rate = "100/h", algorithm = "sliding_window" }]
log.limits = [{ rate = "2/min", algorithm = "sliding_log" }]
login = { fold_keys = true, limits = [{ rate = "5/min", block_for = "1h" }] }
month.limits = [{ rate = "100/month", algorithm = "fixed_window", timezone = "Asia/Tokyo" }]
`
	const day = 86_400e6
	ahead, paidAt := (now/day+2)*day, now+50*day
	// In Tokyo this is the first of a month, while in UTC it is still the month before.
	tokyo, year := time.FixedZone("", 9*3600), time.Now().Year()+2
	february, march := time.Date(year, time.February, 1, 1, 0, 0, 0, tokyo), time.Date(year, time.March, 1, 0, 0, 0, 0, tokyo)
	stored := []struct {
		policy, redisKey string
		value            []byte
		remaining, debt  int64
		resetAt          int64
	}{
		{"token", "adaptived:1:{KIr}ibFEYE-X84IfI", slices.Concat(le(6, paidAt), le(6, 0)), 0, 50, paidAt + 100*day},
		{"leaky", "adaptived:1:{HEv}7j-a4ZP3B5EPX", slices.Concat(le(6, paidAt), le(8, 1e15)), 0, 50, paidAt + 100*day},
		{"fixed", "adaptived:1:{u1v}olwLT1MtdIkz9", slices.Concat(le(7, ahead), le(4, 150)), 0, 50, ahead + day},
		{"sliding", "adaptived:1:{Zpj}Rw2wBIe6hEoke", slices.Concat(le(7, ahead), le(4, 150), le(4, 0)), 0, 50, ahead + 7176e6},
		{"log", "adaptived:1:{hn4}qDOa4PM_Odv2j", slices.Repeat(le(7, ahead), 3), 0, 1, ahead + 60e6},
		{"login", "adaptived:1:{elZ}DO4g2HssdVuUA", le(7, now-600e6), 0, 0, now + 3000e6},
		{"month", "adaptived:1:{5sn}THWR8DhD2bWUx", slices.Concat(le(7, february.UnixMicro()), le(4, 41)), 59, 0, march.UnixMicro()},
	}
	for _, s := range stored {
		testkit.OK(t, server.Client.Set(t.Context(), s.redisKey, s.value, time.Hour).Err())
	}

	d := start(t, policies+redisAt(server.URL()))
	for _, s := range stored {
		r := d.peek(s.policy, "User:42")
		testkit.Equal(t, s.policy+": debt", r.Debt, s.debt)
		testkit.Equal(t, s.policy+": remaining", r.Remaining, s.remaining)
		testkit.Between(t, s.policy+": the error in its reset time", time.Until(time.UnixMicro(s.resetAt))-time.Duration(r.ResetMS)*time.Millisecond, -10*time.Second, 10*time.Second)
	}
	testkit.Equal(t, "a key that is locked out", d.check("login", "user:42").Allowed, false)
}

// validate.txt is what the second release said of the file. Never edit either.
func TestTheSecondReleasesFileKeepsItsMeaning(t *testing.T) {
	t.Parallel()
	const path = "testdata/release2/config.toml"
	saysAllOf(t, readFile(t, "testdata/release2/validate.txt"), path)

	// The checks below cover what validate does not print.
	c, err := config.Parse(path, []byte(readFile(t, path)), config.Overrides{})
	testkit.OK(t, err)
	testkit.Equal(t, "tokens", c.Server.APIToken+" "+c.Server.AdminToken, "api-secret admin-secret")
	testkit.Equal(t, "Prometheus's tokens", c.Targets[1].Specs[0].Token+" "+readFile(t, c.Targets[1].Specs[1].TokenFile), "prometheus-secret api-secret")
	testkit.Equal(t, "forwarding_header", c.Server.UseForwarded, true)
	testkit.Equal(t, "cross_slot", c.Redis.NoCrossSlot, true)
	testkit.Equal(t, "max_connection_age", c.Envoy.MaxConnectionAge, time.Hour)
	testkit.Equal(t, "count_denied", c.Envoy.Domains["shop"].CountDenied, true)
}

// validate.txt is what the third release said of the file. Never edit either.
func TestTheThirdReleasesFileKeepsItsMeaning(t *testing.T) {
	t.Parallel()
	const path = "testdata/release3/config.toml"
	saysAllOf(t, readFile(t, "testdata/release3/validate.txt"), path)

	// validate does not print the client certificate.
	c, err := config.Parse(path, []byte(readFile(t, path)), config.Overrides{})
	testkit.OK(t, err)
	testkit.Equal(t, "the certificate and its key", filepath.Base(c.Redis.CertFile)+" "+filepath.Base(c.Redis.KeyFile), "client.pem client-key.pem")
}

// saysAllOf checks that validate still prints every line that a release printed for the file, in order. It may print more.
func saysAllOf(t *testing.T, released, path string) {
	t.Helper()
	said := says(t, true, "The config is valid.", "validate", path)
	rest := said
	for line := range strings.Lines(released) {
		var found bool
		if _, rest, found = strings.Cut(rest, strings.TrimSpace(line)); !found {
			t.Fatalf("validate no longer says %q:\n%s", line, said)
		}
	}
}
