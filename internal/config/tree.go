package config

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/adaptived/adaptived/internal/textenc"
)

// A node is a TOML value with its line, which decoding into structs would lose.
type node struct {
	kind   unstable.Kind // Table for every kind of table
	line   int
	text   string // of a scalar
	items  []*node
	keys   []string // in the file's order
	fields map[string]*node
}

func newTable(line int) *node {
	return &node{kind: unstable.Table, line: line, fields: map[string]*node{}}
}

func (n *node) set(key string, value *node) *node {
	n.keys, n.fields[key] = append(n.keys, key), value
	return value
}

// parseTree returns nil, and adds a fault, if data is not TOML.
func parseTree(data []byte, faults *Faults) *node {
	data, err := textenc.ToUTF8(data)
	if e, ok := errors.AsType[*textenc.Error](err); ok {
		faults.add(e.Line, "this line is not UTF-8 or UTF-16: save the file as UTF-8")
		return nil
	}
	data = bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	data = bytes.TrimRight(data, "\x1a") // the end-of-file mark of DOS tools

	// Only the decoder checks the rules on keys that are defined twice.
	if err := toml.Unmarshal(data, &struct{}{}); err != nil {
		faults.add(syntaxFault(data, err))
		return nil
	}
	b := treeBuilder{}
	for i, c := range data {
		if c == '\n' {
			b.breaks = append(b.breaks, uint32(i))
		}
	}
	var p unstable.Parser
	p.Reset(data)
	root := newTable(0)
	for current := root; p.NextExpression(); {
		if e := p.Expression(); e.Kind == unstable.KeyValue {
			b.assign(current, e)
		} else {
			current = b.header(root, e)
		}
	}
	return root
}

func syntaxFault(data []byte, err error) (line int, message string) {
	line, message = 1, strings.TrimPrefix(err.Error(), "toml: ")
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ = e.Position()
	}
	lines := strings.Split(string(data), "\n")
	text, _, _ := strings.Cut(lines[min(max(line, 1), len(lines))-1], "#")
	hint := `put text, rates and durations in quotes, as in rate = "30/min", and close every " [ and {`
	switch {
	case strings.Contains(message, "already"):
		message, hint = "this key or table is defined twice", "keep one of the two" // a key may be a secret
	case strings.ContainsAny(text, "“”‘’„"):
		hint = `use straight quotes ("), not curly ones`
	case strings.ContainsAny(text, "\u00a0\u202f\u200b\ufeff"):
		hint = "the line has a non-breaking or invisible space: retype it"
	case strings.Contains(message, "escape"):
		hint = "put text with backslashes in single quotes"
	}
	return line, "not valid TOML: " + message + "; " + hint
}

type treeBuilder struct{ breaks []uint32 }

func (b treeBuilder) line(n *unstable.Node) int {
	i, _ := slices.BinarySearch(b.breaks, n.Raw.Offset)
	return i + 1
}

// descend follows all of a dotted key but its last part, which it returns.
func (b treeBuilder) descend(at *node, e *unstable.Node) (parent *node, last string, line int) {
	for it := e.Key(); it.Next(); {
		last, line = string(it.Node().Data), b.line(it.Node())
		if !it.IsLast() {
			at = at.enter(last, line)
		}
	}
	return at, last, line
}

// enter returns the table under key: for an array of tables, its latest.
func (n *node) enter(key string, line int) *node {
	child := n.fields[key]
	switch {
	case child != nil && child.kind == unstable.Table:
		return child
	case child != nil && len(child.items) > 0 && child.items[len(child.items)-1].kind == unstable.Table:
		return child.items[len(child.items)-1]
	}
	return n.set(key, newTable(line))
}

func (b treeBuilder) header(root *node, e *unstable.Node) *node {
	parent, key, line := b.descend(root, e)
	if e.Kind == unstable.ArrayTable {
		array := parent.fields[key]
		if array == nil {
			array = parent.set(key, &node{kind: unstable.Array, line: line})
		}
		array.items = append(array.items, newTable(line))
	}
	return parent.enter(key, line)
}

func (b treeBuilder) assign(at *node, e *unstable.Node) {
	parent, key, line := b.descend(at, e)
	parent.set(key, b.value(e.Value(), line))
}

func (b treeBuilder) value(v *unstable.Node, line int) *node {
	if v.Raw.Length > 0 {
		line = b.line(v)
	}
	switch v.Kind {
	case unstable.InlineTable:
		t := newTable(line)
		for it := v.Children(); it.Next(); {
			b.assign(t, it.Node())
		}
		return t
	case unstable.Array:
		a := &node{kind: unstable.Array, line: line}
		for it := v.Children(); it.Next(); {
			a.items = append(a.items, b.value(it.Node(), line))
		}
		return a
	default:
		return &node{kind: v.Kind, line: line, text: string(v.Data)}
	}
}
