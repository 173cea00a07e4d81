package httpapi

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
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

	`{"key":"a","method":"GET","path":"/a?b","route":"/{x}"}`:  `a default 1 for GET|/a?b|/{x}`,
	`{"checks":[{"key":"a"}],"path":"\/é\udce9","route":null}`: "a default 1 for |/é\ufffd|",
	`{"key":"a","peek":true,"method":"","path":"*"}`:           `peek a default 1 for |*|`,
	`{"key":"a","method":1}`:                                   `invalid_method: "method" must be a string`,
	`{"key":"a","path":["/"]}`:                                 `invalid_path: "path" must be a string`,
	`{"key":"a","route":true}`:                                 `invalid_route: "route" must be a string`,
	`{"key":"a","path":"/","path":"/"}`:                        `invalid_json: "path" is given twice`,
	`{"checks":[{"key":"a","path":"/"}]}`:                      `unknown_field: checks[0]: unknown field "path"`,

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
		r := limiter.Request{Route: limiter.Route{Name: []byte("of an earlier request")}}
		if p := parseChecks([]byte(body), &r); p != nil {
			if got := p.Code + ": " + p.Message; !strings.HasPrefix(got, want) {
				t.Errorf("%.80s: got %s, want %s", body, got, want)
			}
			continue
		}
		var checks []string
		for _, c := range r.Checks {
			checks = append(checks, fmt.Sprintf("%s %s %d", c.Key, c.Policy, max(c.Cost, -c.Cost))) // a check without a cost shows as 1
		}
		route := strings.TrimSuffix(fmt.Sprintf(" for %s|%s|%s", r.Route.Method, r.Route.Path, r.Route.Name), " for ||")
		testkit.Equal(t, body, map[buckets.Op]string{buckets.Peek: "peek "}[r.Op]+strings.Join(checks, "; ")+route, want)
	}
}

func TestALongRouteIsCut(t *testing.T) {
	for character, want := range map[string]string{"x": "32 2048 256", "€": "30 2048 255"} {
		long := strings.Repeat(character, 3000)
		for _, op := range []buckets.Op{buckets.Take, buckets.Overdraw, buckets.Refund} {
			r := limiter.Request{Op: op}
			testkit.Equal(t, "problem", parseChecks(fmt.Appendf(nil, `{"key":"k","method":%q,"path":%[1]q,"route":%[1]q}`, long), &r), nil)
			testkit.Equal(t, "bytes of "+character, fmt.Sprint(len(r.Route.Method), len(r.Route.Path), len(r.Route.Name)), want)
		}
	}
}

func TestTheUsualCheckIsReadWithoutAllocating(t *testing.T) {
	body := []byte(`{"key":"k","policy":"p","cost":2,"method":"GET","path":"/users/42","route":"/users/{id}"}`)
	var r limiter.Request
	testkit.Equal(t, "allocations", testing.AllocsPerRun(10, func() { _ = parseChecks(body, &r) }), 0)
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
			if p == nil && (len(c.Key) == 0 || len(c.Key) > maxKey || c.Cost < limiter.RouteCost || c.Cost > maxWhole) {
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
		standard, c := fields{Policy: "default", Cost: limiter.RouteCost}, scanned.Checks[0]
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

	`{"target":"a","latencies_ms":[1],"tags":[]}`:            "invalid_tags",
	`{"target":"a","tags":[""]}`:                             "invalid_tags",
	`{"target":"a","latencies_ms":[1],"tags":[1]}`:           "invalid_tags",
	`{"target":"a","latencies_ms":[1],"tags":["9f3a12bc"]}`:  "invalid_tags",
	`{"target":"a","in_flight":3}`:                           "invalid_in_flight",
	`{"target":"a","in_flight":{"/users":3}}`:                "invalid_in_flight",
	`{"target":"a","in_flight":{"9f3a12bc":-1}}`:             "invalid_in_flight",
	`{"target":"a","in_flight":{"9f3a12bc":0.5}}`:            "invalid_in_flight",
	`{"target":"a","in_flight":{"9f3a12bc":1,"9f3a12bc":1}}`: "invalid_in_flight",
	`{"target":"a","cancelled":{"waited_ms":1}}`:             "invalid_cancelled",
	`{"target":"a","cancelled":[1]}`:                         "invalid_cancelled",
	`{"target":"a","cancelled":[{}]}`:                        "invalid_cancelled",
	`{"target":"a","cancelled":[{"waited_ms":-1}]}`:          "invalid_cancelled",
	`{"target":"a","cancelled":[{"waited_ms":1,"tag":"x"}]}`: "invalid_cancelled",
}

func TestAReportCarriesTags(t *testing.T) {
	r, p := parseReport([]byte(`{"policy":"p","latencies_ms":[1,2],"tags":["0000000a.010203",""],"in_flight":{"0000000a":2.0,"00000000":0},
		"cancelled":[{"tag":"0000000b.040506","waited_ms":1500},{"waited_ms":0}]}`))
	testkit.Equal(t, "problem", p, nil)
	testkit.Equal(t, "policy", r.Policy, "p")
	testkit.Equal(t, "tags", fmt.Sprint(r.Tags), "[{0000000a [1 2 3]} {00000000 [0 0 0]}]")
	testkit.Equal(t, "in flight", fmt.Sprint(r.InFlight), "map[00000000:0 0000000a:2]")
	testkit.Equal(t, "cancelled", fmt.Sprint(r.Unanswered), "[{1.5 false {0000000b [4 5 6]}} {0 false {00000000 [0 0 0]}}]")

	for value, says := range map[string]bool{"{}": true, "null": false} {
		r, p = parseReport([]byte(`{"target":"a","in_flight":` + value + `}`))
		testkit.Equal(t, "problem", p, nil)
		testkit.Equal(t, value+" gives a count", r.InFlight != nil, says)
	}
}

func TestTheLargestReportFitsInABody(t *testing.T) {
	report := func(routes, cancelled int) []byte {
		const tag, ms = "9f3a12bc.4d21f0", 123456.78901234567
		counts := map[string]int{}
		for id := range routes {
			counts[fmt.Sprintf("%08x", id)] = maxWhole
		}
		body, err := json.MarshalIndent(map[string]any{
			"target": "a", "latencies_ms": slices.Repeat([]float64{ms}, 4096), "tags": slices.Repeat([]string{tag}, 4096),
			"in_flight": counts, "cancelled": slices.Repeat([]any{map[string]any{"tag": tag, "waited_ms": ms}}, cancelled),
		}, "", "    ")
		testkit.OK(t, err)
		return body
	}
	testkit.Between(t, "bytes", len(report(256, 4096)), 0, maxLargeBody)
	_, p := parseReport(report(256, 4096))
	testkit.Equal(t, "problem", p, nil)
	_, p = parseReport(report(257, 4096))
	testkit.Equal(t, "a route more", p.Code, "invalid_in_flight")
	_, p = parseReport(report(256, 4097))
	testkit.Equal(t, "a cancelled request more", p.Code, "invalid_cancelled")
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
