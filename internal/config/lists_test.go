package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestAnEntryThatMayNeverMatchIsWarnedOf(t *testing.T) {
	for settings, want := range map[string]string{
		"deny = ['10.0.0.0/33']":                                            "not an address or a CIDR",
		"exempt = ['10.0.0.1-10.0.0.9']":                                    "not an address or a CIDR",
		"exempt = ['192.0.2.256']":                                          "not an address or a CIDR",
		"key_header = 'X-Key'\nexempt = ['192.*']":                          "write a CIDR",
		"overrides = { '^bot.*$' = 'b' }":                                   "regular expression",
		"key_header = 'X-Key'\nexempt = ['k ']":                             "space",
		"exempt = ['10.0.0.0/8']\noverrides = { '10.1.1.1' = 'b' }":         "also exempt",
		"fold_keys = true\noverrides = { A = 'b', a = 'b' }":                "same client",
		"overrides = { 'far:1' = 'b' }":                                     "do not chain",
		"deny = ['a-*', '10.0.0.0/8', '10.*', '::1', 'a.*', 'urn:a:b/1.2']": "",
	} {
		c := parse(t, "[policies.b]\nlimits = [{ rate = '1/s' }]\noverrides = { 'far:*' = 'c' }\n[policies.c]\nlimits = [{ rate = '1/s' }]\n"+
			"[policies.a]\nlimits = [{ rate = '1/s' }]\n"+settings)
		got := strings.Join(c.Warnings, "\n")
		if line := fmt.Sprint("config.toml:", 8+strings.Count(settings, "\n")); want == "" && got != "" || !strings.Contains(got, want) || want != "" && !strings.HasPrefix(got, line) {
			t.Errorf("%s: got %q, want %q on %s", settings, got, want, line)
		}
	}
}

func TestTheSummaryHasCalendarsLockoutsAndLists(t *testing.T) {
	got := parse(t, `[policies.p]
deny = ["a", "b*"]
fold_keys = true
limits = [
  { rate = "5/min", algorithm = "sliding_log", block_for = "15m" },
  { rate = "1,000 per Month", algorithm = "fixed_window", timezone = "Europe/Berlin" },
  { rate = "9k/yr", algorithm = "fixed_window" },
  { rate = "300/week", algorithm = "fixed_window" },
]`).Summary()
	_, got, _ = strings.Cut(got, "fixed\n")
	testkit.Equal(t, "summary", got, `  minute: 5 per minute, sliding_log, fixed; a breach locks the key out for 15min
  month: 1000 per calendar month in Europe/Berlin, fixed_window, fixed
  year: 9000 per calendar year in UTC, fixed_window, fixed
  7d: 300 per 7d, fixed_window, fixed
  keys: text, whatever its case and surrounding space; /auth reads the client's address; 0 exempt, 0 overridden, 2 denied
`)
}
