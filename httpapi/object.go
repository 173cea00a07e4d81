package httpapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/textenc"
)

// An object is a JSON object being read. It keeps the first problem, after
// which its values no longer matter.
//
// Decoding into a struct would silently accept a repeated field or one in the wrong case, and would
// name Go's types in its errors.
type object struct {
	fields  map[string]json.RawMessage // without nulls, which mean absent
	problem *problem
}

// parseBody reads a request's body as an object with only the known fields.
func parseBody(body []byte, known ...string) *object {
	body, err := textenc.ToUTF8(body)
	if err != nil {
		return &object{problem: badRequest("invalid_json", "the body is not JSON: %v", err)}
	}
	return parseJSON(body, known...)
}

// parseJSON is parseBody for a body that is not to be converted to UTF-8.
func parseJSON(body []byte, known ...string) *object {
	if len(bytes.TrimSpace(body)) == 0 {
		return &object{problem: badRequest("invalid_json", "the body is empty: send a JSON object with %s", known[0])}
	}
	if !json.Valid(body) {
		syntax, _ := errors.AsType[*json.SyntaxError](json.Unmarshal(body, new(json.RawMessage)))
		return &object{problem: badRequest("invalid_json", "the body is not JSON: %v, at byte %d", syntax, syntax.Offset)}
	}
	return parseObject(body, "the body", known)
}

// parseObject reads valid JSON.
func parseObject(text []byte, what string, known []string) *object {
	o, d := &object{fields: map[string]json.RawMessage{}}, json.NewDecoder(bytes.NewReader(text))
	if open, _ := d.Token(); open != json.Delim('{') {
		o.fail("invalid_json", "%s must be a JSON object", what)
	}
	var seen []string
	for o.problem == nil && d.More() {
		token, _ := d.Token()
		name, _ := token.(string)
		var value json.RawMessage
		switch err := d.Decode(&value); {
		case err != nil:
			o.fail("invalid_json", "%s is not JSON: %v", what, err)
		case !slices.Contains(known, name):
			o.fail("unknown_field", "unknown field %.64q in %s; %s", name, what, config.Suggest(name, known))
		case slices.Contains(seen, name):
			o.fail("invalid_json", "%q is given twice in %s", name, what)
		case string(value) != "null":
			o.fields[name] = value
		}
		seen = append(seen, name)
	}
	return o
}

func (o *object) fail(code, format string, args ...any) {
	if o.problem == nil {
		o.problem = badRequest(code, format, args...)
	}
}

func (o *object) invalid(name, want string) { o.fail("invalid_"+name, "%q must be %s", name, want) }

func (o *object) has(name string) bool { return o.fields[name] != nil }

// surrogates matches a surrogate pair (12 bytes), a lone half of one (6 bytes), or a
// simple escape (2 bytes). The last keeps an escaped backslash from being read as the
// start of \u.
var surrogates = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|\\ud[89a-f]..|\\[^u]`)

func (o *object) text(name, otherwise string) string {
	raw, value := o.fields[name], otherwise
	if raw != nil && json.Unmarshal(raw, &value) != nil {
		o.invalid(name, "a string")
	}
	// The decoder turns each half pair into U+FFFD, which would merge keys.
	if strings.Contains(value, "\uFFFD") && slices.ContainsFunc(surrogates.FindAll(raw, -1), func(m []byte) bool { return len(m) == 6 }) {
		o.invalid(name, "Unicode text, without half of a surrogate pair")
	}
	return value
}

// anyText reads a string that an end client wrote, or returns nil. Unlike text, it takes half
// of a surrogate pair, which is how Python passes on a byte that is not UTF-8.
func (o *object) anyText(name string) []byte {
	if !o.has(name) {
		return nil
	}
	var value string
	if json.Unmarshal(o.fields[name], &value) != nil {
		o.invalid(name, "a string")
	}
	return []byte(value)
}

func (o *object) flag(name string) bool {
	raw := string(o.fields[name])
	if raw != "" && raw != "true" && raw != "false" {
		o.invalid(name, "true or false")
	}
	return raw == "true"
}

// number returns nil for an absent field.
func (o *object) number(name string, low, high float64, want string) *float64 {
	if !o.has(name) {
		return nil
	}
	n, err := strconv.ParseFloat(string(o.fields[name]), 64)
	if err != nil || n < low || n > high {
		o.invalid(name, want)
	}
	return &n
}

// maxWhole bounds costs and counts.
const maxWhole = buckets.MaxCapacity

// whole reads a whole number. It accepts 2.0, which is how many languages write a computed 2.
func (o *object) whole(name string, otherwise int64) int64 {
	want := "a whole number from 0 to " + strconv.FormatInt(maxWhole, 10)
	n := o.number(name, 0, maxWhole, want)
	if n == nil {
		return otherwise
	}
	if *n != math.Trunc(*n) {
		o.invalid(name, want)
	}
	return int64(*n)
}
