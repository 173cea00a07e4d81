package limiter

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const listPolicies = `
tiny.limits = [{ rate = "1/h" }]
[policies.keyed]
limits = [{ rate = "9/h" }]
key_header = "X-API-Key"
exempt = ["203.0.113.9", "10.0.0.0/8", "2001:db8:*", "staff-*", "spam-test", "192.0.2.7"]
deny = ["spam-*", "192.0.2.0/24", "staff-fired", "10.6.6.6"]
overrides = { "bot:*" = "tiny", "bot:good:*" = "wide", "bot:good:7" = "narrow", "172.16.0.0/12" = "tiny", "172.16.1.1" = "ip" }
[policies.plain]
limits = [{ rate = "9/h" }]
exempt = ["10.0.0.0/8", "2001:db8::1"]
deny = ["*"]
[policies.nets]
limits = [{ rate = "9/h" }]
key_type = "ip"
deny = ["2001:db8:bad::/48"]
overrides = { "172.16.0.0/12" = "tiny", "172.16.1.0/24" = "wide" }
[policies.bearer]
limits = [{ rate = "9/h" }]
key_header = "authorization"
overrides = { "BEARER  v*" = "wide" }
[policies.login]
limits = [{ rate = "9/h" }]
fold_keys = true
deny = ["*@SPAM.test"]
[policies.rehearsal]
limits = [{ rate = "9/h" }]
shadow = true
deny = ["spam"]
`

func TestTheEntryThatApplies(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		policy    string
		origin    Origin
		key, peer string
		want      string
	}{
		{"keyed", FromHeader, "203.0.113.9", "", "ok keyed"},
		{"keyed", FromHeader, "10.0.0.0/8", "", "ok keyed"},
		{"keyed", FromHeader, "172.16.1.1", "", "ok keyed"},
		{"keyed", FromHeader, "k", "203.0.113.9", "ok keyed"},
		{"keyed", Keyless, "203.0.113.9", "", "exempt keyed"},
		{"keyed", Keyless, "10.1.2.3", "", "exempt keyed"},
		{"keyed", Keyless, "172.17.0.1", "", "ok tiny"},
		{"keyed", Keyless, "172.16.1.1", "", "ok ip"},
		{"keyed", FromService, "203.0.113.9", "", "exempt keyed"},
		{"keyed", FromService, "10.1.2.3", "", "ok keyed"},

		{"keyed", FromService, "bot:1", "", "ok tiny"},
		{"keyed", FromHeader, "bot:good:1", "", "ok wide"},
		{"keyed", FromHeader, "bot:good:7", "", "ok narrow"},
		{"nets", FromService, "172.16.2.1", "", "ok tiny"},
		{"nets", Keyless, "172.16.1.1", "", "ok wide"},

		{"keyed", FromHeader, "spam-1", "", "blocked keyed"},
		{"keyed", FromHeader, "spam-test", "", "exempt keyed"},
		{"keyed", FromHeader, "staff-fired", "", "blocked keyed"},
		{"keyed", FromHeader, "staff-1", "192.0.2.1", "blocked keyed"},
		{"keyed", FromHeader, "k", "192.0.2.7", "ok keyed"},
		{"keyed", Keyless, "10.6.6.6", "", "blocked keyed"},
		{"keyed", FromService, "192.0.2.1", "", "blocked keyed"},
		{"nets", FromService, "2001:db8:bad:1::1", "", "blocked nets"},
		{"plain", FromService, "10.1.2.3", "", "exempt plain"},
		{"plain", FromService, "10.1.2.3:42", "", "blocked plain"},
		{"keyed", FromHeader, "2001:db8::1", "", "ok keyed"},
		{"plain", Keyless, "2001:db8::1", "", "exempt plain"},
		{"plain", Keyless, "11.1.2.3", "", "blocked plain"},
		{"login", FromService, " a@Spam.TEST", "", "blocked login"},
		{"rehearsal", FromService, "spam", "", "shadow rehearsal"},
	} {
		peer, _ := netip.ParseAddr(c.peer)
		d, err := r.Decide(&Request{Op: buckets.Peek, Checks: []Check{{Key: []byte(c.key), Policy: []byte(c.policy), Cost: 1, Origin: c.origin, Peer: peer}}}, r.now)
		testkit.OK(t, err)
		testkit.Equal(t, fmt.Sprint(c), fmt.Sprint(d.Reason, " ", d.Policy.Name), c.want)
		testkit.Equal(t, "retry time", d.RetryAfter, 0)
	}
	testkit.Equal(t, "beside another check", r.reasons(1, "wide k", "keyed spam-1"), "blocked")
	testkit.Equal(t, "which it charged nothing", r.remaining("wide k"), 100)
}

func TestSpellingsOfOneKey(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		policy, space, stored string
		same, others          []string
	}{
		{"bearer", "bearer", "Bearer t", []string{"Bearer t", "bearer t", "Bearer   t", "BEARER\tt"}, []string{"Bearer T", "Basic t", "Bearert"}},
		{"bearer", "bearer", "Basic dTpw", []string{"basic  dTpw"}, nil},
		{"bearer", "bearer", "Odd t", []string{"Odd t", "Odd  t"}, nil},
		{"bearer", "wide", "Bearer vip", []string{"Bearer vip", "bearer  vip"}, nil},
		{"login", "login", "a@x.test", []string{"A@x.test ", "\u00a0a@X.TEST\n"}, []string{"a @x.test"}},
		{"login", "login", "σοφόσ\xff", []string{"ΣΟΦΌΣ\xff", "σοφός\xff"}, []string{"σοφός\xfe"}},
		{"keyed", "keyed", "bearer  T", []string{"bearer  T"}, []string{"Bearer T"}},
	} {
		for i, key := range append(c.same, c.others...) {
			s, _, err := r.rules.Load().resolve(&Check{Key: []byte(key), Policy: []byte(c.policy), Origin: FromHeader}, false)
			testkit.OK(t, err)
			testkit.Equal(t, fmt.Sprintf("%q is counted as %q", key, c.stored), s.key == buckets.NewKey(c.space, []byte(c.stored)), i < len(c.same))
		}
	}
}

func TestACostThatCanNeverFitIsToldWhatRemains(t *testing.T) {
	r := newRig(t)
	testkit.Equal(t, "of a fresh limit", r.do(buckets.Take, 101, "wide k").Remaining, 100)
	r.do(buckets.Take, 30, "wide k")
	d := r.do(buckets.Take, 101, "wide k")
	testkit.Equal(t, "of a used one", fmt.Sprint(d.Reason, d.Remaining, d.RetryAfter, d.Reset), "cost_exceeds_limit 70 0s 18m0s")
	testkit.Equal(t, "under a shadow policy", r.do(buckets.Take, 2, "trial k").Remaining, 1)
}
