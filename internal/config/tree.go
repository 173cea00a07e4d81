package config

import (
	"bytes"
	"errors"
	"slices"
	"strings"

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

	assigned bool // it is the value after an =, so nothing may be added to it
	opened   bool // it has had its [header]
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

	b := &treeBuilder{}
	for i, c := range data {
		if c == '\n' {
			b.breaks = append(b.breaks, uint32(i))
		}
	}
	var p unstable.Parser
	p.Reset(data)
	root := newTable(0)
	for current := root; b.twice == 0 && p.NextExpression(); {
		if e := p.Expression(); e.Kind == unstable.KeyValue {
			b.assign(current, e)
		} else {
			current = b.header(root, e)
		}
	}
	switch {
	case b.twice > 0: // the key is not named, as it may be a secret
		faults.add(b.twice, "not valid TOML: this key or table is defined twice; keep one of the two")
	case p.Error() != nil:
		faults.add(syntaxFault(data, &p))
	default:
		return root
	}
	return nil
}

func syntaxFault(data []byte, p *unstable.Parser) (line int, message string) {
	line, message = 1, p.Error().Error()
	if e, ok := errors.AsType[*unstable.ParserError](p.Error()); ok {
		line += bytes.Count(data[:min(len(data), cap(data)-cap(e.Highlight))], []byte("\n")) // the highlight is a part of data
	}
	lines := strings.Split(string(data), "\n")
	text, _, _ := strings.Cut(lines[min(max(line, 1), len(lines))-1], "#")
	hint := `put text, rates and durations in quotes, as in rate = "30/min", and close every " [ and {`
	switch {
	case strings.ContainsAny(text, "“”‘’„"):
		hint = `use straight quotes ("), not curly ones`
	case strings.ContainsAny(text, "\u00a0\u202f\u200b\ufeff"):
		hint = "the line has a non-breaking or invisible space: retype it"
	case strings.Contains(message, "escape"):
		hint = "put text with backslashes in single quotes"
	}
	return line, "not valid TOML: " + message + "; " + hint
}

// A treeBuilder builds the tree of nodes. It looks for duplicate keys itself, because the
// TOML decoder takes minutes to do so in a table of 100,000 keys.
type treeBuilder struct {
	breaks []uint32
	twice  int // the first line that defines something again
}

func (b *treeBuilder) clashIf(clash bool, line int) {
	if clash && b.twice == 0 {
		b.twice = line
	}
}

func (b *treeBuilder) line(n *unstable.Node) int {
	i, _ := slices.BinarySearch(b.breaks, n.Raw.Offset)
	return i + 1
}

// descend follows all of a dotted key but its last part, which it returns.
func (b *treeBuilder) descend(at *node, e *unstable.Node) (parent *node, last string, line int) {
	for it := e.Key(); it.Next(); {
		last, line = string(it.Node().Data), b.line(it.Node())
		if !it.IsLast() {
			at = b.enter(at, last, line)
		}
	}
	return at, last, line
}

// enter returns the table under key: for an array of tables, its latest.
func (b *treeBuilder) enter(n *node, key string, line int) *node {
	child := n.fields[key]
	switch {
	case child == nil:
		return n.set(key, newTable(line))
	case child.assigned:
		b.clashIf(true, line)
		return newTable(line)
	case child.kind == unstable.Array:
		return child.items[len(child.items)-1]
	}
	return child
}

func (b *treeBuilder) header(root *node, e *unstable.Node) *node {
	parent, key, line := b.descend(root, e)
	before := parent.fields[key]
	if e.Kind == unstable.ArrayTable {
		if before == nil {
			before = parent.set(key, &node{kind: unstable.Array, line: line})
		}
		b.clashIf(before.kind != unstable.Array, line)
		before.items = append(before.items, newTable(line))
	}
	t := b.enter(parent, key, line)
	b.clashIf(t.opened, line)
	t.opened = true
	return t
}

func (b *treeBuilder) assign(at *node, e *unstable.Node) {
	parent, key, line := b.descend(at, e)
	b.clashIf(parent.fields[key] != nil, line)
	parent.set(key, b.value(e.Value(), line)).assigned = true
}

func (b *treeBuilder) value(v *unstable.Node, line int) *node {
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
