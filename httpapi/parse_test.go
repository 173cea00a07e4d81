package httpapi

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/limiter"
)

// bodies maps a body of /check to its checks, or to its problem.
var bodies = map[string]string{
	`{"key":"a"}`: `a default 1`,
	"\n {\r\n\t\"cost\" : 25 , \"policy\":\"p\",\"key\":\"a b\" } \n": `a b p 25`,
	`{"key":"a","peek":true}`:                                 `peek a default 1`,
	`{"key":"a","peek":false,"cost":0}`:                       `a default 0`,
	`{"key":42,"cost":2.0,"policy":null}`:                     `42 default 2`,
	`{"key":123456789012345678901234567890}`:                  `123456789012345678901234567890 default 1`,
	`{"key":"\u00e9\ud83d\ude00\ufffd\\ud800"}`:               "é😀\ufffd\\ud800 default 1",
	`{"key":"a","cost":1000000000}`:                           `a default 1000000000`,
	"\ufeff" + `{"key":"a"}`:                                  `a default 1`,
	"\xff\xfe{\x00\"\x00k\x00e\x00y\x00\"\x00:\x001\x00}\x00": `1 default 1`,
	`{"checks":[{"key":"a"},{"key":"b","cost":3}]}`:           `a default 1; b default 3`,

	``:                                   `invalid_json: the body is empty`,
	`{"key":"a"`:                         `invalid_json: the body is not JSON`,
	`{"key":"a"}{}`:                      `invalid_json: the body is not JSON`,
	`{"key":"a",}`:                       `invalid_json: the body is not JSON`,
	`{"key":"a","cost":01}`:              `invalid_json: the body is not JSON`,
	`["a"]`:                              `invalid_json: the body must be a JSON object`,
	`null`:                               `invalid_json: the body must be a JSON object`,
	"{\"key\":\"\xe9\"}":                 `invalid_json: the body is not JSON: line 1 is not UTF-8`,
	`{"key":"a","key":"b"}`:              `invalid_json: "key" is given twice`,
	`{"key":"a","polcy":"p"}`:            `unknown_field: unknown field "polcy" in the body; did you mean "policy"?`,
	`{"Key":"a"}`:                        `unknown_field: unknown field "Key"`,
	`{}`:                                 `invalid_key`,
	`{"key":""}`:                         `invalid_key`,
	`{"key":1.5}`:                        `invalid_key`,
	`{"key":["a"]}`:                      `invalid_key`,
	`{"key":"\ud800"}`:                   `invalid_key`,
	`{"key":"a","policy":1}`:             `invalid_policy`,
	`{"key":"a","peek":"yes"}`:           `invalid_peek`,
	`{"key":"a","cost":-1}`:              `invalid_cost`,
	`{"key":"a","cost":1.5}`:             `invalid_cost`,
	`{"key":"a","cost":"1"}`:             `invalid_cost`,
	`{"key":"a","cost":1000000001}`:      `invalid_cost`,
	`{"key":"a","cost":1e999}`:           `invalid_cost`,
	`{"checks":[]}`:                      `invalid_checks`,
	`{"checks":[{"key":"a"}],"cost":2}`:  `invalid_checks: "cost" belongs inside`,
	`{"checks":[{"key":"a"},{"kee":1}]}`: `unknown_field: checks[1]: unknown field "kee"`,

	`{"key":"` + strings.Repeat("k", 1024) + `"}`:                    strings.Repeat("k", 1024) + " default 1",
	`{"key":"` + strings.Repeat("k", 1025) + `"}`:                    `invalid_key`,
	`{"checks":[` + strings.Repeat(`{"key":1},`, 16) + `{"key":1}]}`: `invalid_checks`,
}

func TestParseChecks(t *testing.T) {
	for body, want := range bodies {
		var r limiter.Request
		if p := parseChecks([]byte(body), &r); p != nil {
			if got := p.Code + ": " + p.Message; !strings.HasPrefix(got, want) {
				t.Errorf("%.80s: got %s, want %s", body, got, want)
			}
			continue
		}
		var checks []string
		for _, c := range r.Checks {
			checks = append(checks, fmt.Sprintf("%s %s %d", c.Key, c.Policy, c.Cost))
		}
		testkit.Equal(t, body, map[buckets.Op]string{buckets.Peek: "peek "}[r.Op]+strings.Join(checks, "; "), want)
	}
}

// Whatever the scanner accepts, the full decoder and encoding/json read alike.
func FuzzChecks(f *testing.F) {
	for body := range bodies {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var scanned, decoded limiter.Request
		p := decodeChecks(body, &decoded)
		for _, c := range decoded.Checks {
			if p == nil && (len(c.Key) == 0 || len(c.Key) > maxKey || c.Cost < 0 || c.Cost > maxCost) {
				t.Fatalf("accepted %+v", c)
			}
		}
		if !scanCheck(body, &scanned) {
			return
		}
		if p != nil || !reflect.DeepEqual(scanned, decoded) {
			t.Fatalf("scanned %+v, but decoded %+v, %+v", scanned, decoded, p)
		}
		type fields struct {
			Key, Policy string
			Cost        int64
			Peek        bool
		}
		standard, c := fields{Policy: "default", Cost: 1}, scanned.Checks[0]
		testkit.OK(t, json.Unmarshal(body, &standard))
		testkit.Equal(t, "fields", fields{string(c.Key), string(c.Policy), c.Cost, scanned.Op == buckets.Peek}, standard)
	})
}

var reports = map[string]string{
	`{"target":"a"}`: "",
	`{"policy":"a","instance":"w","latencies_ms":[12.5,0],"errors":1,"cpu":71,"memory":0.5}`: "",
	`{}`:                                     "invalid_target",
	`{"target":"a","policy":"b"}`:            "invalid_target",
	`{"target":"a","latencies_ms":[1,null]}`: "invalid_latencies_ms",
	`{"target":"a","latencies_ms":[-1]}`:     "invalid_latencies_ms",
	`{"target":"a","latencies_ms":[1e999]}`:  "invalid_latencies_ms",
	`{"target":"a","latencies_ms":5}`:        "invalid_latencies_ms",
	`{"target":"a","cpu":101}`:               "invalid_cpu",
	`{"target":"a","errors":0.5}`:            "invalid_errors",
	`{"target":"a","latency":1}`:             "unknown_field",
}

func FuzzReport(f *testing.F) {
	for body := range reports {
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body string) {
		r, p := parseReport([]byte(body))
		if want, seed := reports[body]; seed && (p == nil) != (want == "") || seed && p != nil && p.Code != want {
			t.Fatalf("got %+v, want %q", p, want)
		}
		if p != nil {
			return
		}
		for _, seconds := range r.Latencies {
			testkit.Between(t, "latency", seconds, 0, 1e308)
		}
		if r.CPU != nil {
			testkit.Between(t, "CPU", *r.CPU, 0, 1)
		}
	})
}

func BenchmarkParse(b *testing.B) {
	body := []byte(`{"key":"user:10000042","policy":"default"}`)
	var r limiter.Request
	b.Run("scan", func(b *testing.B) {
		for b.Loop() {
			scanCheck(body, &r)
		}
	})
	b.Run("decode", func(b *testing.B) {
		for b.Loop() {
			decodeChecks(body, &r)
		}
	})
}
