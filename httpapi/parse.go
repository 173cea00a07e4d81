package httpapi

import (
	"encoding/json"
	"fmt"
	"regexp"
	"unicode/utf8"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/envoy"
	"github.com/adaptived/adaptived/internal/limiter"
)

const (
	maxKey    = config.MaxKey
	maxChecks = 16

	maxRouteName = 256
)

// keyFields name a key for the admin routes.
var keyFields = []string{"key", "policy", "keyless"}

var defaultPolicy = []byte(config.DefaultPolicy)

// parseChecks reads the body of /check, /charge, /refund or /admin/reset into r. The
// caller sets r.Op for the route; "peek": true in a check changes it to Peek.
func parseChecks(body []byte, r *limiter.Request) *problem {
	if r.Op == buckets.Take && scanCheck(body, r) {
		return nil
	}
	return decodeChecks(body, r)
}

func decodeChecks(body []byte, r *limiter.Request) *problem {
	single, longest := []string{"key", "policy", "cost"}, maxKey
	if r.Op == buckets.Reset {
		single, longest = keyFields, maxHeaders // as long as a key at /auth can be
	}
	known := append([]string{}, single...)
	known = append(known, "checks")
	if r.Op == buckets.Take {
		known = append(known, "peek")
	}
	if r.Op != buckets.Reset {
		known = append(known, "method", "path", "route")
	}
	o := parseBody(body, known...)
	r.Route = newRoute(o.anyText("method"), o.anyText("path"), o.anyText("route"))
	if r.Op == buckets.Refund {
		r.Route = limiter.Route{}
	}
	if o.flag("peek") {
		r.Op = buckets.Peek
	}
	r.Checks = r.Checks[:0]
	if !o.has("checks") {
		r.Checks = append(r.Checks, o.check(longest))
		return o.problem
	}

	var items []json.RawMessage
	if json.Unmarshal(o.fields["checks"], &items) != nil || len(items) == 0 || len(items) > maxChecks {
		o.invalid("checks", fmt.Sprintf("a list of 1 to %d objects", maxChecks))
	}
	for _, name := range single {
		if o.has(name) {
			o.fail("invalid_checks", `%q belongs inside each of "checks", not beside them`, name)
		}
	}
	for i := 0; i < len(items) && o.problem == nil; i++ {
		item := parseObject(items[i], "a check", single)
		r.Checks = append(r.Checks, item.check(longest))
		if p := item.problem; p != nil {
			o.fail(p.Code, "checks[%d]: %s", i, p.Message)
		}
	}
	return o.problem
}

// newRoute cuts a part that is too long. An end client writes the path, and a refused check
// would let its request through.
func newRoute(method, path, name []byte) limiter.Route {
	return limiter.Route{Method: cut(method, envoy.MaxMethod), Path: cut(path, envoy.MaxPath), Name: cut(name, maxRouteName)}
}

// cut returns at most n bytes of text, without splitting a character.
func cut(text []byte, n int) []byte {
	if len(text) <= n {
		return text
	}
	for back := 1; back < utf8.UTFMax && !utf8.RuneStart(text[n]); back++ {
		n--
	}
	return text[:n]
}

var wholeNumber = regexp.MustCompile(`^(0|-?[1-9]\d*)$`)

func (o *object) check(longest int) limiter.Check {
	// A number is the same key as its digits, however many there are.
	key := o.fields["key"]
	switch {
	case len(key) > 0 && key[0] == '"':
		key = []byte(o.text("key", ""))
	case !wholeNumber.Match(key):
		key = nil
	}
	if len(key) == 0 || len(key) > longest {
		o.invalid("key", fmt.Sprintf("a string of 1 to %d,%03d bytes, or a whole number", longest/1000, longest%1000))
	}
	c := limiter.Check{Key: key, Policy: []byte(o.text("policy", config.DefaultPolicy)), Cost: o.whole("cost", 1)}
	if o.flag("keyless") {
		c.Origin = limiter.Keyless
		if !config.IsAddress(string(key)) {
			o.invalid("key", `an IPv4 or IPv6 address, with "keyless"`)
		}
	}
	return c
}
