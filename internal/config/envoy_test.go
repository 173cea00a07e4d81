package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// withRules returns the faults, or else the warnings and the summary, of a folder of these files.
func withRules(t *testing.T, settings string, files ...string) string {
	t.Helper()
	dir := t.TempDir()
	for i, text := range files {
		testkit.OK(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(i, ".yaml")), []byte(text), 0o600))
	}
	c, err := Parse("f", fmt.Appendf(nil, "[envoy]\nrules = %q\n%s", dir, settings), Overrides{})
	if err != nil {
		return "faults: " + err.Error()
	}
	return strings.Join(c.Warnings, "\n") + c.Summary()
}

func TestProblemsInRulesHaveTheirFileAndLine(t *testing.T) {
	const head, limit = "domain: d\ndescriptors:\n", "  - key: k\n    value: hunter2\n    rate_limit:\n"
	for text, want := range map[string]string{
		"":                          "0.yaml:1: the file is empty",
		"descriptors: []":           "0.yaml:1: the file needs a domain",
		"domain: d\n\tx":            "0.yaml:2: not valid YAML",
		"domain: d\n---\ndomain: e": "0.yaml:3: a file holds one domain",
		"domain: d\ndomain: e":      "0.yaml:1: the file has a field twice",
		head + "  - hunter2":        "0.yaml:3: a descriptor must be a map",
		head + "  - value: hunter2": "0.yaml:3: a descriptor needs a key",
		head + "  - key: k\n    ratelimit:\n      unit: day":                                           `0.yaml:4: unknown field "ratelimit" in a descriptor; did you mean "rate_limit"?`,
		head + limit + "      unit: day\n      shadow_mode: true":                                      `0.yaml:7: unknown field "shadow_mode" in a rate_limit`,
		head + limit + "      unit: days":                                                              `0.yaml:6: "days" is not a unit; did you mean "day"?`,
		head + limit + "      unit: day\n      requests_per_unit: 1.5":                                 "0.yaml:7: requests_per_unit must be a whole number",
		head + limit + "      unit: day\n      requests_per_unit: -1":                                  "0.yaml:7: requests_per_unit must be a whole number",
		head + limit + "      unit: day\n      unlimited: true":                                        "0.yaml:6: an unlimited rate_limit has no unit",
		head + limit + "      { unit: day, name: n, replaces: [{ name: n }] }":                         "0.yaml:6: each item of replaces",
		head + limit + "      unit: day\n    share_threshold: true":                                    "0.yaml:7: share_threshold needs a *",
		head + limit + "      unit: day\n" + limit + "      unit: hour":                                "0.yaml:7: an earlier descriptor",
		"domain: d\ndescriptors: &a\n  - { key: a, descriptors: *a }\n  - { key: b, descriptors: *a }": "more than 32 deep",
	} {
		got := withRules(t, "", text)
		if !strings.HasPrefix(got, "faults: ") || !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%q:\n got %.500s\nwant %s", text, got, want)
		}
	}
	rule := head + limit + "      unit: day\n      requests_per_unit: 20000\n"
	for want, got := range map[string]string{
		"0.yaml:8: detailed_metric has no effect":                withRules(t, "", rule+"    detailed_metric: true"),
		"0.yaml:6: requests_per_unit is more than a sliding_log": withRules(t, "domains.d.algorithm = 'sliding_log'", rule),
		`1.yaml:1: domain "d" is in an earlier file`:             withRules(t, "", rule, "domain: d"),
		"Policy envoy:d/k#2: fixed":                              withRules(t, "merge_domains = true", rule, strings.Replace(rule, "hunter2", "other", 1)),
		`f:3: envoy.domains.e: no file`:                          withRules(t, "[envoy.domains.e]", rule),
		"f:3: envoy.domains.d.target: there is no":               withRules(t, "domains.d.target = 'api'", rule),
		"has no files": withRules(t, ""),
	} {
		if !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("got %s\nwant %s", got, want)
		}
	}
}

func TestLeftoversInTheRulesFolderAreNotRead(t *testing.T) {
	dir := t.TempDir()
	write := func(name, text string) { testkit.OK(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600)) }
	write("rules.yaml", "domain: a")
	write("rules.backups", "domain: b")
	for _, name := range []string{"rules.yaml~", "rules.yaml.~1~", "rules.yaml.bak", "rules.BAK", "#rules.yaml#", ".rules.yaml.swp", "rules.yaml.orig", "rules.yaml.dpkg-old", "rules.yaml.rpmnew"} {
		write(name, "domain: a")
	}
	c, err := Parse("f", fmt.Appendf(nil, "envoy.rules = %q", dir), Overrides{})
	testkit.OK(t, err)
	testkit.Equal(t, "domains", len(c.Envoy.Rules.Domains), 2)
	write("rules.yaml~", "changed")
	testkit.Equal(t, "a changed leftover needs no reload", c.Watched.Again().Equal(c.Watched), true)
}

func TestCertificatesAndTokenFilesAreChecked(t *testing.T) {
	cert, empty := testkit.SelfSigned(t, "x"), filepath.Join(t.TempDir(), "empty")
	testkit.OK(t, os.WriteFile(empty, []byte("\n"), 0o600))
	names := strings.NewReplacer("CERT", fmt.Sprintf("%q", cert.File), "KEY", fmt.Sprintf("%q", cert.KeyFile), "EMPTY", fmt.Sprintf("%q", empty))
	const secure = "server = { tls_cert = CERT, tls_key = KEY }\n"
	for text, want := range map[string]string{
		"redis = { url = 'rediss://x', cert_file = CERT }":                "needs both cert_file and key_file",
		"redis = { url = 'redis://x', cert_file = CERT, key_file = KEY }": "redis.cert_file: has no effect without TLS",
		"envoy.client_ca_file = CERT":                                     "envoy.client_ca_file: has no effect without TLS",
		secure + "envoy.client_ca_file = KEY":                             "holds no PEM certificate",
		secure + "envoy.client_ca_file = EMPTY":                           "is empty",
		secure + "envoy.client_names = ['x']":                             "needs client_ca_file",
		secure + "envoy = { client_ca_file = CERT, client_names = [] }":   "at least one name",
		secure + "envoy.client_ca_file = CERT":                            "Envoy must show a client certificate.",

		"targets.a.custom.q = { url = 'http://x', query = 'q', threshold = 1, token_file = EMPTY }": "valid: f:1: targets.a.custom.q.token_file: " + empty + " is empty",
	} {
		c, err := Parse("f", []byte(names.Replace(text)), Overrides{})
		got := fmt.Sprint(err)
		if err == nil {
			got = "valid: " + strings.Join(c.Warnings, "\n") + c.Summary()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s:\n got %s\nwant %s", text, got, want)
		}
	}
}
