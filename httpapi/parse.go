package httpapi

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/routerule"
)

const (
	maxKey    = config.MaxKey
	maxChecks = 16

	maxRouteName = 256
	maxRate      = 64
)

// keyFields name a key for the admin routes.
var keyFields = []string{"key", "policy", "keyless"}

// routeFields say what a request asks of the service.
var routeFields = []string{"method", "path", "route"}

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
	single, longest := []string{"key", "policy", "cost", "limits"}, maxKey
	if r.Op == buckets.Reset {
		single, longest = keyFields, maxHeaders // as long as a key at /auth can be
	}
	known := append([]string{}, single...)
	known = append(known, "checks")
	if r.Op == buckets.Take {
		known = append(known, "peek", "preflight")
	}
	if r.Op != buckets.Reset {
		known = append(known, routeFields...)
	}
	o := parseBody(body, known...)
	r.Route = o.route()
	if o.flag("peek") {
		r.Op = buckets.Peek
	}
	r.Checks = r.Checks[:0]
	if o.has("checks") {
		r.Checks = o.appendChecks(r.Checks, single, longest)
	} else {
		r.Checks = append(r.Checks, o.check(longest))
	}
	for i := range r.Checks {
		r.Checks[i].Preflight = o.flag("preflight")
	}
	return o.problem
}

// appendChecks reads the list "checks", whose items have these fields.
func (o *object) appendChecks(checks []limiter.Check, single []string, longest int) []limiter.Check {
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
		checks = append(checks, item.check(longest))
		if p := item.problem; p != nil {
			o.fail(p.Code, "checks[%d]: %s", i, p.Message)
		}
	}
	return checks
}

func (o *object) route() limiter.Route {
	return newRoute(o.anyText("method"), o.anyText("path"), o.anyText("route"))
}

// newRoute truncates any part that is too long, and never refuses one. An end client writes the path,
// and a refused check would let its request through.
func newRoute(method, path, name []byte) limiter.Route {
	return limiter.Route{Method: truncate(method, routerule.MaxMethod), Path: path[:min(len(path), routerule.MaxPath)], Name: truncate(name, maxRouteName)}
}

// truncate returns at most n bytes of text, without splitting a character.
func truncate(text []byte, n int) []byte {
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
	c := limiter.Check{Key: key, Policy: []byte(o.text("policy", config.DefaultPolicy)), Cost: o.whole("cost", limiter.RouteCost), Limits: o.suppliedLimits()}
	if o.flag("keyless") {
		c.Origin = limiter.Keyless
		if !config.IsAddress(string(key)) {
			o.invalid("key", `an IPv4 or IPv6 address, with "keyless"`)
		}
	}
	return c
}

// suppliedLimits reads "limits", sorted by name. The limiter validates the names and the rates.
func (o *object) suppliedLimits() (supplied []config.SuppliedLimit) {
	var rates map[string]json.RawMessage
	if !o.has("limits") {
		return nil
	}
	valid := json.Unmarshal(o.fields["limits"], &rates) == nil && len(rates) <= config.MaxLimits
	for _, name := range slices.Sorted(maps.Keys(rates)) {
		rate := string(rates[name])
		valid = valid && (wholeNumber.MatchString(rate) || rate[0] == '"' && json.Unmarshal(rates[name], &rate) == nil)
		valid = valid && len(rate) <= maxRate && !strings.ContainsFunc(name+rate, unicode.IsControl)
		supplied = append(supplied, config.SuppliedLimit{Name: name, Rate: rate})
	}
	if !valid {
		o.invalid("limits", fmt.Sprintf(`an object of up to %d limits' names, each with a rate of up to %d bytes, such as {"day": "5000/day"}`, config.MaxLimits, maxRate))
	}
	return supplied
}
