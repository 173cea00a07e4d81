package config

import (
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/pelletier/go-toml/v2/unstable"
)

// A table reads settings from a TOML table. An invalid setting is recorded and
// reads as its default, so that one pass finds every fault. The keys that were
// asked for are the known ones, and finish reports the others.
type table struct {
	*node
	path    string
	dir     string
	faults  *Faults
	watched *Watched

	known    []string
	anyKey   bool // the keys are the user's own names
	children []*table
}

func (t *table) pathTo(key string) string {
	if key == "" || t.path == "" {
		return t.path + key
	}
	return t.path + "." + key
}

// faultf reports a fault in the setting under key, or in the table itself if key is "".
func (t *table) faultf(key, format string, args ...any) {
	line := t.line
	if n := t.fields[key]; n != nil {
		line = n.line
	}
	t.faults.add(line, t.pathTo(key)+": "+fmt.Sprintf(format, args...))
}

// warnAt records a warning about a key. It does nothing if warning is "".
func (t *table) warnAt(line int, key, warning string) {
	if warning != "" && len(t.faults.warnings) < maxWarnings {
		t.faults.warnings = append(t.faults.warnings, Fault{Line: line, Message: t.pathTo(key) + ": " + warning})
	}
}

func (t *table) get(key string) *node {
	if !t.anyKey && !slices.Contains(t.known, key) {
		t.known = append(t.known, key)
	}
	return t.fields[key]
}

func (t *table) has(key string) bool { return t.get(key) != nil }

func (t *table) child(path string, n *node) *table {
	c := &table{node: n, path: path, dir: t.dir, faults: t.faults, watched: t.watched}
	t.children = append(t.children, c)
	return c
}

// table returns the table under key, which is empty if there is none.
func (t *table) table(key string) *table {
	n := t.get(key)
	if n != nil && n.kind != unstable.Table {
		t.faultf(key, "must be a table: write [%s], or %s = { … }", t.pathTo(key), key)
		n = nil
	}
	if n == nil {
		n = newTable(t.line)
	}
	return t.child(t.pathTo(key), n)
}

// named yields the tables under names of the user's choosing.
func (t *table) named() iter.Seq2[string, *table] {
	t.anyKey = true
	return func(yield func(string, *table) bool) {
		for _, key := range t.keys {
			if t.fields[key].kind != unstable.Table {
				t.faultf(key, "settings go under a name: write [%s.NAME] above this line", t.path)
				continue
			}
			if _, err := parseName(key); err != nil {
				t.faultf(key, "%v", err)
			}
			if !yield(key, t.table(key)) {
				return
			}
		}
	}
}

// list returns the items under key. One value alone is a list of one.
func (t *table) list(key string) []*node {
	switch n := t.get(key); {
	case n == nil:
		return nil
	case n.kind == unstable.Array:
		return n.items
	default:
		return []*node{n}
	}
}

func (t *table) finish() {
	for _, key := range t.keys {
		if !t.anyKey && !slices.Contains(t.known, key) {
			t.faultf(key, "unknown setting; %s", Suggest(key, t.known))
		}
	}
	for _, c := range t.children {
		c.finish()
	}
}

// read returns the setting under key. If the setting is absent or invalid, it returns the default,
// otherwise.
func read[T any](t *table, key string, otherwise T, parse func(string) (T, error)) T {
	if n := t.get(key); n != nil {
		if v, ok := readNode(t, key, n, parse); ok {
			return v
		}
	}
	return otherwise
}

// readAll returns the valid items of the list under key.
func readAll[T any](t *table, key string, parse func(string) (T, error)) (values []T) {
	for _, n := range t.list(key) {
		if v, ok := readNode(t, key, n, parse); ok {
			values = append(values, v)
		}
	}
	return values
}

func readNode[T any](t *table, key string, n *node, parse func(string) (T, error)) (v T, ok bool) {
	err := errors.New("must be one value, not a list or table")
	if n.kind != unstable.Table && n.kind != unstable.Array {
		v, err = parse(n.text)
	}
	if err != nil {
		t.faults.add(n.line, t.pathTo(key)+": "+err.Error())
	}
	return v, err == nil
}

// required reads text that must be there.
func (t *table) required(key, example string, parse func(string) (string, error)) string {
	if !t.has(key) {
		t.faultf("", "needs %s = %s", key, example)
	}
	return read(t, key, "", parse)
}

func (t *table) resolve(path string) (string, error) {
	if path == "" || filepath.IsAbs(path) {
		return path, nil
	}
	return filepath.Join(t.dir, path), nil
}

// file reads the path of a file that must exist.
func (t *table) file(key string) string {
	path := read(t, key, "", t.resolve)
	if _, err := os.Stat(path); errors.Is(err, os.ErrPermission) {
		t.faultf(key, "%v", Advise(err))
	} else if path != "" && err != nil {
		t.faultf(key, "%v; a relative path starts from the config file's folder", err)
	}
	return path
}

func verbatim(text string) (string, error) { return text, nil }

func trimmed(text string) (string, error) { return strings.TrimSpace(text), nil }

func parseName(text string) (string, error) {
	if text == "" || len(text) > 128 || strings.ContainsFunc(text, unicode.IsControl) {
		return "", errors.New("a name has 1 to 128 bytes, and no control characters")
	}
	return text, nil
}

// oneOf parses a choice, whatever its case and with -, _ or a space inside.
func oneOf[T any](choices ...T) func(string) (T, error) {
	plain := strings.NewReplacer("-", "", "_", "", " ", "")
	return func(text string) (T, error) {
		names := make([]string, len(choices))
		for i, choice := range choices {
			names[i] = fmt.Sprint(choice)
			if strings.EqualFold(plain.Replace(names[i]), plain.Replace(strings.TrimSpace(text))) {
				return choice, nil
			}
		}
		return choices[0], fmt.Errorf("%q is not a choice here; %s", text, Suggest(text, names))
	}
}
