package envoyrules

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"

	"go.yaml.in/yaml/v3"
)

// maxProblems keeps an invalid YAML anchor that is used everywhere from filling the memory with problems.
const maxProblems = 1000

func (p *parser) errorf(at *yaml.Node, format string, args ...any) {
	if len(p.problems) < maxProblems || p.problems[len(p.problems)-1].Warning {
		p.problems = append(p.problems, Problem{Place: Place{p.file, max(1, at.Line)}, Message: fmt.Sprintf(format, args...)})
	}
}

func (p *parser) warnf(at *yaml.Node, format string, args ...any) {
	if len(p.problems) < maxProblems {
		p.problems = append(p.problems, Problem{Place{p.file, at.Line}, fmt.Sprintf(format, args...), true})
	}
}

var syntaxError = regexp.MustCompile(`^yaml: (?:line (\d+): )?(.*)`)

// document returns the root of a file's one document, or nil after an error.
func (p *parser) document(text []byte) (root *yaml.Node) {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	for {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF):
			if root == nil {
				p.errorf(&doc, "the file is empty")
			}
			return root
		case err != nil:
			message := err.Error()
			if m := syntaxError.FindStringSubmatch(message); m != nil {
				doc.Line, _ = strconv.Atoi(m[1])
				message = m[2]
			}
			p.errorf(&doc, "not valid YAML: %s", message)
			return nil
		case len(doc.Content) == 0 || value(doc.Content[0]) == nil:
		case root != nil:
			p.errorf(doc.Content[0], "a file holds one domain: move this second document to a file of its own")
		default:
			root = value(doc.Content[0])
		}
	}
}

// value follows an alias, and gives nil for a null, which means absent.
func value(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if n.ShortTag() == "!!null" {
		return nil
	}
	return n
}

// mapping returns a map's fields, with any that are merged in by <<.
func (p *parser) mapping(n *yaml.Node, what string, known ...string) map[string]*yaml.Node {
	var all map[string]yaml.Node
	if n.Kind != yaml.MappingNode {
		p.errorf(n, "%s must be a map, with fields such as %s", what, known[0])
	} else if n.Decode(&all) != nil {
		p.errorf(n, "%s has a field twice, or one whose name is not text", what)
	}
	fields := map[string]*yaml.Node{}
	for name, field := range all {
		fields[name] = value(&field)
		if !slices.Contains(known, name) {
			p.errorf(nameOf(n, name, &field), "unknown field %.64q in %s; %s", name, what, p.Suggest(name, known))
		}
	}
	return fields
}

// nameOf returns where a field's name is written, which may be a line before its value.
func nameOf(mapping *yaml.Node, name string, otherwise *yaml.Node) *yaml.Node {
	for pair := range slices.Chunk(mapping.Content, 2) {
		if pair[0].Value == name {
			return pair[0]
		}
	}
	return otherwise
}

// The methods below accept a nil node, which stands for an absent field.

func (p *parser) list(n *yaml.Node, name string) (items []*yaml.Node) {
	if n == nil {
		return nil
	}
	if n.Kind != yaml.SequenceNode {
		p.errorf(n, "%s must be a list, with a - before each item", name)
		return nil
	}
	for _, item := range n.Content {
		if v := value(item); v != nil {
			item = v
		}
		items = append(items, item)
	}
	return items
}

// text gives a number or a boolean as it is written.
func (p *parser) text(n *yaml.Node, name string) string {
	if n == nil {
		return ""
	}
	if n.Kind != yaml.ScalarNode {
		p.errorf(n, "%s must be text", name)
	}
	return n.Value
}

func (p *parser) flag(n *yaml.Node, name string) (set bool) {
	if n != nil && n.Decode(&set) != nil {
		p.errorf(n, "%s must be true or false", name)
	}
	return set
}
