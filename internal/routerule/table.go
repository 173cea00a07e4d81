// Package routerule finds the rules of [routes] that apply to a request.
//
// Servers disagree on what a path means. A rule that skips a request or makes it free therefore
// matches only a path that every server reads the same way (a "clean" path). Any other rule matches
// every spelling that a common server would treat as its path.
package routerule

import (
	"bytes"
	"errors"
	"slices"
)

// A request's method and path are truncated to these lengths, in bytes.
const (
	MaxMethod = 32
	MaxPath   = 2048
)

// NoCost is the Cost of a rule that sets none.
const NoCost = -1

// A Rule says how the requests that match a pattern are checked.
type Rule struct {
	Pattern
	Skip   bool
	Policy string // checked as well; "" for none
	Cost   int64
}

func (r *Rule) waives() bool { return r.Skip || r.Cost == 0 }

// A Table is a set of rules. The zero Table has none.
type Table struct {
	Rules []*Rule // in the order of adding

	exact, loose tree
	conflicts    conflicts
}

// Add adds a rule, unless it could never match or its pattern conflicts with an earlier one.
func (t *Table) Add(r Rule) error {
	if r.waives() && !r.canBeClean() {
		return errors.New("it can never match, because only a path of plain ASCII, without percent signs, semicolons or spaces, can be skipped or free")
	}
	if err := t.conflicts.add(r.Text); err != nil {
		return err
	}
	t.Rules = append(t.Rules, &r)
	t.exact.add(&r, r.segments)
	t.loose.add(&r, r.looseSegments())
	return nil
}

// Match appends the rules for a request to found, with the best match first. A path has
// several only if servers read it in different ways.
//
// If the path cannot be interpreted, for example because its end may have been cut off, known is
// false. Every rule for the request's method then applies, except those that skip it or make it free.
func (t *Table) Match(found []*Rule, method, path []byte) (_ []*Rule, known bool) {
	if len(t.Rules) == 0 || len(path) == 0 {
		return found, true
	}
	path, _, _ = bytes.Cut(path, []byte("?"))
	var scratch [16][]byte
	switch {
	case len(path) >= MaxPath:
	case isClean(path):
		return t.matchClean(found, method, split(scratch[:0], path)), true
	default:
		if readings, ok := read(path); ok {
			return t.matchAmbiguous(found, method, readings), true
		}
	}
	method = upper(method)
	for _, r := range t.Rules {
		if !r.waives() && r.takes(method) {
			found = append(found, r)
		}
	}
	return found, false
}

func (t *Table) matchClean(found []*Rule, method []byte, segments [][]byte) []*Rule {
	exact := t.exact.find(method, segments, anyRule)
	method, segments = upper(method), loosen(segments)
	// Where "/static/" is skipped and "/static/admin" is not, "/static/ADMIN" must not be skipped.
	if len(exact) > 0 && exact[0].waives() && !slices.ContainsFunc(t.loose.find(method, segments, anyRule), restricts) {
		return append(found, exact[0])
	}
	return gather(gather(found, exact), t.loose.find(method, segments, restricts))
}

func (t *Table) matchAmbiguous(found []*Rule, method []byte, readings [][][]byte) []*Rule {
	method = upper(method)
	for _, segments := range readings {
		found = gather(found, t.exact.find(method, segments, restricts))
		found = gather(found, t.loose.find(method, loosen(segments), restricts))
	}
	return found
}

func anyRule(*Rule) bool { return true }

func restricts(r *Rule) bool { return !r.waives() }

// gather appends to found the restricting rules that it does not have yet.
func gather(found, rules []*Rule) []*Rule {
	for _, r := range rules {
		if restricts(r) && !slices.Contains(found, r) {
			found = append(found, r)
		}
	}
	return found
}

func upper(method []byte) []byte {
	if slices.ContainsFunc(method, func(c byte) bool { return c >= 'a' }) {
		return bytes.ToUpper(method)
	}
	return method
}
