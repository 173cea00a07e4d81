package config

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func parse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("config.toml", []byte(text), Overrides{})
	testkit.OK(t, err)
	return c
}

func readFile(tb testing.TB, path string) string {
	tb.Helper()
	data, err := os.ReadFile(path)
	testkit.OK(tb, err)
	return string(data)
}

// The file is one that a release accepted, with every setting. Never edit it.
func TestAFormat1FileKeepsItsMeaning(t *testing.T) {
	c := parse(t, readFile(t, "testdata/format1.toml"))
	testkit.Equal(t, "summary", c.Summary(), readFile(t, "testdata/format1.txt"))
	free := c.Policies[1]
	testkit.Equal(t, "headers", c.Server.Headers, Headers{true, false, true})
	testkit.Equal(t, "jitter", free.RetryJitter, 500*time.Millisecond)
	testkit.Equal(t, "override", free.Overrides["user:42"], "default")
	testkit.Equal(t, "address override", c.Policies[2].Overrides["2001:db8::/64"], "default")
	testkit.Equal(t, "lag", c.Targets[1].Specs[3].Lag, 30*time.Second)
	testkit.Equal(t, "memory limit", c.Targets[1].Specs[1].Bytes, 2<<30)
}

func TestTheShippedFileHasThePlans(t *testing.T) {
	c := parse(t, readFile(t, "../../config.toml"))
	testkit.Equal(t, "needs Redis", c.Redis.URL != "", false)
	var plans []string
	for _, p := range c.Policies[1:] {
		plans = append(plans, fmt.Sprint(p.Name, " ", p.Limits[0].Capacity, " ", p.Limits[1].Capacity))
	}
	testkit.Equal(t, "plans", strings.Join(plans, ", "), "free 30 1000, basic 100 10000, pro 500 100000, enterprise 5000 1000000")
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "# caf\u00e9 \U0001F600\n[targets.api]\ncpu = { threshold = 80 }\nlatency = { threshold = \"200ms\", percentile = 95 }\n" +
		"[policies.p]\ntarget = \"api\"\nlimits = [{ rate = \"1000/min\", algorithm = \"token_bucket\" }]\n"
	wide := func(order binary.AppendByteOrder, text string) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			b = order.AppendUint16(b, unit)
		}
		return string(b)
	}
	variants := []string{
		"\uFEFF" + clean, wide(binary.LittleEndian, "\uFEFF"+clean), wide(binary.BigEndian, "\uFEFF"+clean), wide(binary.LittleEndian, clean),
		strings.ReplaceAll(clean, "\n", "\r\n"), strings.ReplaceAll(clean, "\n", "\r"), strings.TrimSpace(clean),
		strings.Replace(clean, `limits = [{ rate = "1000/min", algorithm = "token_bucket" }]`, "[[policies.p.limits]]\nrate = '1000/min'", 1),
	}
	for old, spellings := range map[string][]string{
		"1000/min":     {"1000/Min", "1000 / minute", "1,000/min", "1 000 per minute", "1k/m", "1_000 requests per 60s", "1000 rpm", "1000r/m", "1000\u00a0/\u00a01 min"},
		"token_bucket": {"token-bucket", "Token Bucket", "TokenBucket"},
		"= 80":         {`= "80%"`, `= "80 %"`, `= "80"`, "= 80.0"},
		"200ms":        {"200 ms", "0.2s", "200 Milliseconds"},
		"= 95":         {`= "p95"`},
	} {
		for _, spelling := range spellings {
			variants = append(variants, strings.Replace(clean, old, spelling, 1))
		}
	}
	want := parse(t, clean)
	for _, text := range variants {
		if got, err := Parse("config.toml", []byte(text), Overrides{}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q does not mean the same: %v", text, err)
		}
	}
}

var invalidFiles = []struct {
	text string
	line int
	want string
}{
	{"[server]\n\nlistn = 'x'", 3, `did you mean "listen"?`},
	{"[policy.a]", 1, `did you mean "policies"?`},
	{"[server]\nlisten = 8080", 2, "not a host and port"},
	{"[server]\nlisten = 'a:1'\nlisten = 'a:2'", 3, "keep one of the two"},
	{"[server]\n[redis]\n[server]", 3, "keep one of the two"},
	{"server = { drain = '1s' }\nserver.listen = 'a:1'", 2, "keep one of the two"},
	{"[policies.a]\nlimits = []\n[[policies.a.limits]]", 3, "keep one of the two"},
	{"[[policies.a.limits]]\n[policies.a.limits]", 2, "keep one of the two"},
	{"[policies.a]\n[[policies.a]]", 2, "keep one of the two"},
	{"[policies.a]\nlimits = [{ rate = '1/s',\nrate = '2/s' }]", 3, "keep one of the two"},
	{"[server]\n\nlisten = 'a:1", 3, "close every"},
	{"[server]\napi_token = “x”", 2, "straight quotes"},
	{"[server]\n# caf\xe9", 2, "save the file as UTF-8"},
	{"[server]\napi_token = 'a'\nadmin_token = 'a'", 3, "same as api_token"},
	{"[server]\nheaders = [\n'ietf',\n'x-rate']", 4, `did you mean "x-ratelimit"?`},
	{"[server]\ntls_cert = 'config.go'", 1, "both tls_cert and tls_key"},
	{"[server]\napi_token = '${TOKEN}'", 2, "holds a placeholder"},
	{"[server]\nadmin_token = '$(TOKEN)'", 2, "admin_token_file or ADAPTIVED_ADMIN_TOKEN_FILE"},
	{"[redis]\nurl = 'redis://:${PASSWORD:-x}@h'", 2, "holds a placeholder"},
	{"[server]\napi_token = 'a'\napi_token_file = 'config.go'", 3, "remove one of them"},
	{"[server]\napi_token_file = 'absent'", 2, "no such file"},
	{"[server]\ndrain = 5", 2, "has no unit"},
	{"[server]\naccess_logs = true\ntrusted_proxies = []", 2, "logs are accepted only from trusted_proxies"},
	{"[server]\nforwarding_header = 'X-Real-IP'", 2, "Forwarded"},
	{"[targets.a]\nmode = 'observ'", 2, `did you mean "observe"?`},
	{"[targets.a]\ncpu = { threshold = 80, if_cuts_fail = 'kept' }", 2, "keep"},
	{"[redis]\ntimeout = 100", 2, `has no unit: write "100ms" or "100s"`},
	{"[redis]\nmode = 'cluster'", 2, "needs a url"},
	{"[redis]\nmode = 'sentinel'\nurl = 'redis://h'", 3, "master_name"},
	{"[redis]\nmode = 'sentinel'\nurl = 'redis://h?master_name=m&route_randomly=true'", 3, "every check writes"},
	{"[redis]\nmode = 'cluster'\nurl = 'redis://h/2'", 3, "only database 0"},
	{"[redis]\nurl = 'localhost:6379'", 2, "redis://"},
	{"[redis]\nprefix = '{a}'", 2, "braces"},
	{"[targets.a]\ncpu = { threshold = 0.8 }", 2, `ambiguous, as this is a percentage: write 80 for 80%, or "0.8%"`},
	{"[targets.a]\ncpu = 80", 2, "must be a table"},
	{"[targets.a]\nlatency = { threshold = 200 }", 2, "has no unit"},
	{"[targets.a]\nlatency = { source = 'host', threshold = '1s' }", 2, "use one of report, probe, prometheus"},
	{"[targets.a]\nlatency = { source = 'probe', threshold = '1s' }", 2, "needs url"},
	{"[targets.a]\nlatency = { url = 'http://a', threshold = '1s' }", 2, `no meaning for latency from source = "report"`},
	{"[targets.a]\ncpu = { source = 'process', threshold = 80 }", 2, "either name"},
	{"[targets.a]\nmin_scale = 2", 2, "from 0.001 to 1"},
	{"[targets]\ninterval = '1s'", 2, "[targets.NAME]"},
	{"[policies.a]", 1, "needs 1 to 8 limits"},
	{"[policies.a]\nlimits = ['1/s']", 2, "each limit is a table"},
	{"[policies.a]\nlimits = [{ rate = 1/s }]", 2, "in quotes"},
	{"[policies.a]\nlimits = [\n{ rate = '1/s' },\n{ rate = '2/s' }]", 4, "a name of its own"},
	{"[policies.a]\nlimits = [{ rate = '1.000/day' }]", 2, "ambiguous"},
	{"[policies.a]\nlimits = [{ rate = '1,5/s' }]", 2, "a comma groups thousands"},
	{"[policies.a]\nlimits = [{ rate = '5/month' }]", 2, "give it in days"},
	{"[policies.a]\nlimits = [{ rate = '200 per day, 50 per hour' }]", 2, `write limits = [{ rate = "200 per day" }, { rate = "50 per hour" }]`},
	{"[policies.a]\nlimits = [{ rate = '1,000/day;5/s and 9/min' }]", 2, `[{ rate = "1,000/day" }, { rate = "5/s" }, { rate = "9/min" }]`},
	{"[policies.a]\nlimits = [{ rate = '5/dya' }]", 2, "is not a duration"},
	{"[policies.a]\nlimits = [{ rate = '5/3 months', algorithm = 'fixed_window' }]", 2, "give it in days"},
	{"[policies.a]\nlimits = [{ rate = '5/day', timezone = 'UTC' }]", 2, "no windows that could follow"},
	{"[policies.a]\nlimits = [{ rate = '5/h', algorithm = 'fixed_window', timezone = 'UTC' }]", 2, "day, week, month or year"},
	{"[policies.a]\nlimits = [{ rate = '5/day', algorithm = 'fixed_window', timezone = 'Local' }]", 2, "IANA"},
	{"[policies.a]\nlimits = [{ rate = '5/day', block_for = 15 }]", 2, "has no unit"},
	{"[policies.a]\nkey_type = 'ip'\nfold_keys = true", 3, "has no effect"},
	{"[policies.a]\nkey_type = 'ip'\ndeny = ['bot-*']", 3, "not an address"},
	{"[policies.a]\nexempt = ['10.1.1.1/8']\ndeny = [\n'10.0.0.0/8']", 4, "also exempt"},
	{"[policies.b]\n[policies.a]\ndeny = ['k*']\noverrides = { 'k1*' = 'b' }", 4, "also denied"},
	{"[policies.a]\nlimits = [{ rate = '0/s' }]", 2, "above 0"},
	{"[policies.a]\nlimits = [{ rate = '1/day', burst = 1000 }]", 2, "366 days to fill"},
	{"[policies.a]\nlimits = [{ rate = '1/s', adaptive = true }]", 2, "needs a target"},
	{"[policies.a]\nlimits = [{ rate = '1/s', burst = 2, algorithm = 'fixed_window' }]", 2, "has no burst"},
	{"[policies.a]\nlimits = [{ rate = '0.5/s', algorithm = 'fixed_window' }]", 2, "whole requests"},
	{"[policies.a]\nlimits = [{ rate = '10001/s', algorithm = 'sliding_log' }]", 2, "at most 10000 entries"},
	{"targets.t.max_scale = 2\n[policies.a]\ntarget = 't'\nlimits = [{ rate = '6000/s', algorithm = 'sliding_log', adaptive = true }]", 4, "could need 12000"},
	{"[targets.api]\n[policies.a]\ntarget = 'apu'", 3, `did you mean "api"?`},
	{"[policies.a]\npriority = 'low'", 2, "without a target"},
	{"[policies.a]\nshadow = true\non_outage = 'deny'", 3, "contradicts"},
	{"[policies.a]\nkey_type = 'ip'\nexempt = ['health']", 3, "not an address"},
	{"[policies.pro]\n[policies.a]\noverrides = { k = 'pri' }", 3, `did you mean "pro"?`},
	{"[policies.b]\n[policies.a]\nexempt = ['k*']\noverrides = { k1 = 'b' }", 4, "also exempt"},
	{"[policies.a]\noverrides = { k = 'b' }\n[policies.b]\noverrides = { k = 'a' }", 2, "do not chain"},
}

func TestFaultsNameTheirLineAndCause(t *testing.T) {
	for _, c := range invalidFiles {
		_, err := Parse("f", []byte(c.text), Overrides{})
		found := false
		for line := range strings.Lines(fmt.Sprint(err)) {
			found = found || strings.HasPrefix(line, fmt.Sprintf("f:%d: ", c.line)) && strings.Contains(line, c.want)
		}
		if !found {
			t.Errorf("%q:\n got %v\nwant line %d: %s", c.text, err, c.line, c.want)
		}
	}
}

func TestEveryFaultIsListedInOrder(t *testing.T) {
	_, err := Parse("f", []byte("[policies.a]\nlimts = 1\n[redis]\ntimeout = 5\n[server]\nlisten = 'x'\n"), Overrides{})
	faults, _ := errors.AsType[*Faults](err)
	var lines []int
	for _, f := range faults.List {
		lines = append(lines, f.Line)
	}
	testkit.Equal(t, "lines", fmt.Sprint(lines), "[1 2 4 6]")
}

func TestSecretsStayOutOfMessages(t *testing.T) {
	for _, text := range []string{
		"[redis]\nurl = 'redis://:hunter2@h/0'\n[server]\napi_token = 'hunter2'",
		"[redis]\nmode = 'sentinel'\nurl = 'redis://:hunter2@h?master_name=m&password=hunter2'",
		"[redis]\nurl = 'redis://:a/hunter2@h'", "[redis]\nurl = 'redis://:1/hunter2@h'", "[redis]\nurl = 'redis://u:1?hunter2@h'",
		"[redis]\nurl = 'redis://u:1#hunter2@h'", "[redis]\nurl = 'redis://:hunter2%zz@h'", "[redis]\nurl = 'redis://:a@b/hunter2@h'",
		"[redis]\nurl = 'redis://h?password=hunter2'", "[redis]\nurl = 'hunter2'",
		"[redis]\nmode = 'sentinel'\nurl = 'redis://h?master_name=m&password=a&hunter2'", "[policies.a]\noverrides = { a = 'hunter2' }", "[redis]\nurl = 'redis://u:1?hunter2=x@h'",
		"[server]\napi_token = hunter2", "[server]\napi_token = 'hunter2\u00e9'",
		"[targets.a]\nerrors = { source = 'probe', url = 'ftp://u:hunter2@h', threshold = 5 }",
		"[policies.a]\nlimits = [{ rate = '1/s' }]\nexempt = ['hunter2']", "[policies.a]\noverrides = { hunter2 = 'b' }",
		"[policies.a]\noverrides = { hunter2 = 'b', hunter2 = 'c' }",
	} {
		c, err := Parse("f", []byte(text), Overrides{})
		shown := fmt.Sprint(err)
		if err == nil {
			shown = c.Summary()
		}
		if strings.Contains(shown, "hunter2") {
			t.Errorf("%q shows its secret: %s", text, shown)
		}
	}
}

func TestUnnamedLimitsKeepTheirState(t *testing.T) {
	limits := func(list string) []Limit { return parse(t, "policies.p.limits = ["+list+"]").Policies[0].Limits }
	before := limits(`{ rate = "5/min" }, { rate = "9/day" }, { rate = "7/min", algorithm = "sliding_log" }`)
	after := limits(`{ rate = "8/60s", algorithm = "sliding_log" }, { rate = "99/24h" }, { rate = "6/min" }`)
	for i := range before {
		for j := range after {
			testkit.Equal(t, fmt.Sprint("limits ", i, " and ", j, " share state"), before[i].SharesState(&after[j].Limit), i+j == 2)
		}
	}
}

func TestOverridesAndRestarts(t *testing.T) {
	text := []byte("[server]\nlisten = 'a:1'\napi_token = 'file'\n[redis]\nurl = 'redis://file'")
	c, err := Parse("f", text, Overrides{Listen: new("b:2"), RedisURL: Secret{Value: new("")}, APIToken: Secret{Value: new("env\n")}})
	testkit.OK(t, err)
	testkit.Equal(t, "settings", c.Server.Listen+c.Redis.URL+c.Server.APIToken, "b:2env")
	testkit.Equal(t, "needing a restart", fmt.Sprint(c.NeedsRestart(parse(t, string(text)))), "[server.listen redis.url]")
}

func TestExemptPatterns(t *testing.T) {
	p := parse(t, `policies.p = { limits = [{ rate = "1/s" }], exempt = ["health", "internal-*", "*.svc", "a*b*b"] }`).Policies[0]
	for key, want := range map[string]bool{"health": true, "healthy": false, "internal-": true, "x-internal-1": false, "db.svc": true, "db.svc2": false, "abb": true, "ab": false} {
		testkit.Equal(t, key, p.Exempt.Key([]byte(key), true).Found(), want)
	}
}

func TestOneClientHasOneAddress(t *testing.T) {
	for want, spellings := range map[string][]string{
		"192.0.2.1/32":  {"192.0.2.1", " 192.0.2.1:443", "::ffff:192.0.2.1", "[::ffff:c000:201]:80"},
		"2001:db8::/64": {"2001:db8::1", "[2001:DB8:0:0:ffff::2]", "[2001:db8::3]:443", "2001:db8::4%eth0"},
	} {
		for _, text := range spellings {
			addr, _ := ParseAddress(text)
			testkit.Equal(t, text, ClientNet(addr), netip.MustParsePrefix(want))
		}
	}
}

func FuzzRate(f *testing.F) {
	for _, seed := range []string{"100/s", "5/10s", "0.5/s", "1000 per day", "1,000/Day", "10k rps", "1e999/s", "1/1e999s", "/", "1/0s", "NaN/s", "1/1h30m", "-1/-1s"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, err := parseRate(text)
		if err != nil {
			return
		}
		testkit.Between(t, "count", r.count, 1e-6, 1e9)
		testkit.Between(t, "period", r.period, time.Millisecond, 366*24*time.Hour)
		again, err := parseRate(fmt.Sprintf("%.17e/%s", r.count, formatPeriod(r.period)))
		testkit.OK(t, err)
		testkit.Equal(t, "written out and read again", again, r)
	})
}

func FuzzConfig(f *testing.F) {
	f.Add(readFile(f, "testdata/format1.toml"))
	f.Add("a.b = [{ c = [[1]] }]\n[[a.d]]\n[a.d.e]")
	for _, c := range invalidFiles {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse("f", []byte(text), Overrides{})
		if faults, ok := errors.AsType[*Faults](err); ok {
			for _, fault := range faults.List {
				testkit.Between(t, "line of "+fault.Message, fault.Line, 1, len(text)+1)
			}
			return
		}
		testkit.OK(t, err)
		for _, p := range c.Policies {
			testkit.Equal(t, "the summary names the policy", strings.Contains(c.Summary(), "Policy "+p.Name), true)
			for _, l := range p.Limits {
				testkit.Between(t, "capacity", l.Capacity, 1, 1e9)
				testkit.Between(t, "rate", l.Rate(), 1e-15, 1e12)
			}
		}
	})
}
