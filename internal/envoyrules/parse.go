package envoyrules

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/adaptived/adaptived/internal/keylist"
)

// A File is a file's path and content.
type File struct {
	Path string
	Text []byte
}

// A Problem is an error, or a warning about a setting that has no effect. It never quotes a descriptor's value.
type Problem struct {
	Place
	Message string
	Warning bool
}

// Options say how to read files.
type Options struct {
	MergeDomains bool // several files may add to one domain
	// Suggest names the choice nearest to a wrong word.
	Suggest func(word string, choices []string) string
}

// These bounds are needed because YAML anchors let a small file stand for a huge or endless tree.
const maxDescriptors, maxDepth = 100_000, 32

type parser struct {
	Options
	set         Set
	problems    []Problem
	file        string
	domain      string
	descriptors int
}

// Parse reads one domain from each file. The set is usable if every problem is only a warning.
func Parse(files []File, o Options) (*Set, []Problem) {
	p := &parser{Options: o, set: Set{Domains: map[string]*Node{}}}
	for _, f := range files {
		p.file = f.Path
		if root := p.document(f.Text); root != nil {
			p.readDomain(root)
		}
	}
	return &p.set, p.problems
}

func (p *parser) readDomain(root *yaml.Node) {
	fields := p.mapping(root, "the file", "domain", "descriptors")
	p.domain = p.text(fields["domain"], "domain")
	switch {
	case p.domain == "":
		p.errorf(root, "the file needs a domain")
	case p.set.Domains[p.domain] == nil:
		p.set.Domains[p.domain] = new(Node)
	case !p.MergeDomains:
		p.errorf(fields["domain"], "domain %q is in an earlier file too: join them, or set envoy.merge_domains", p.domain)
	}
	p.readChildren(cmp.Or(p.set.Domains[p.domain], new(Node)), fields["descriptors"], nil)
}

func (p *parser) readChildren(parent *Node, list *yaml.Node, keys []string) {
	for _, item := range p.list(list, "descriptors") {
		p.descriptors++
		if p.descriptors > maxDescriptors || len(keys) == maxDepth {
			if p.descriptors <= maxDescriptors+1 {
				p.errorf(item, "there are more than %d descriptors, or they are more than %d deep", maxDescriptors, maxDepth)
			}
			p.descriptors = maxDescriptors + 1
			return
		}
		n := p.readDescriptor(item, keys)
		if parent.children == nil {
			parent.children = map[string]*Node{}
		}
		if parent.children[n.text] != nil && n.text != "" {
			p.errorf(item, "an earlier descriptor at this level has the same key and value")
		}
		parent.children[n.text] = n
		if n.glob != nil {
			parent.wildcards = append(parent.wildcards, n)
		}
	}
}

func (p *parser) readDescriptor(item *yaml.Node, keys []string) *Node {
	fields := p.mapping(item, "a descriptor",
		"key", "value", "rate_limit", "descriptors", "shadow_mode", "quota_mode", "share_threshold", "metadata", "detailed_metric", "value_to_metric")
	n := &Node{text: p.text(fields["key"], "key"), shared: p.flag(fields["share_threshold"], "share_threshold")}
	keys = append(slices.Clip(keys), n.text)
	if n.text == "" {
		p.errorf(item, "a descriptor needs a key")
	}
	if value := p.text(fields["value"], "value"); value != "" {
		n.text += "_" + value
	}
	if strings.Contains(n.text, "*") {
		n.glob = keylist.NewGlob(n.text)
	} else if n.shared {
		p.errorf(fields["share_threshold"], "share_threshold needs a * in the value")
	}
	for _, name := range []string{"detailed_metric", "value_to_metric"} {
		if p.flag(fields[name], name) {
			p.warnf(fields[name], "%s has no effect, as descriptors' values never reach metrics", name)
		}
	}
	shadow, quota, metadata := p.flag(fields["shadow_mode"], "shadow_mode"), p.flag(fields["quota_mode"], "quota_mode"), p.readMetadata(fields["metadata"])
	if limit := fields["rate_limit"]; limit != nil {
		n.rule = p.readRule(limit)
		n.rule.Keys, n.rule.Shadow, n.rule.Quota, n.rule.Metadata = keys, shadow, quota, metadata
	} else if shadow || quota || metadata != nil {
		p.warnf(item, "shadow_mode, quota_mode and metadata have no effect without a rate_limit beside them")
	}
	p.readChildren(n, fields["descriptors"], keys)
	return n
}

func (p *parser) readRule(limit *yaml.Node) *Rule {
	fields := p.mapping(limit, "a rate_limit", "unit", "requests_per_unit", "unlimited", "name", "replaces")
	unit := p.text(fields["unit"], "unit")
	r := &Rule{
		Place: Place{p.file, limit.Line}, Index: len(p.set.Rules), Domain: p.domain,
		Name: p.text(fields["name"], "name"), Unlimited: p.flag(fields["unlimited"], "unlimited"), Period: Units[strings.ToLower(unit)],
	}
	p.set.Rules = append(p.set.Rules, r)
	if count := fields["requests_per_unit"]; count != nil && (count.ShortTag() != "!!int" || count.Decode(&r.Count) != nil) {
		p.errorf(count, "requests_per_unit must be a whole number from 0 to 4294967295, without quotes")
	}
	switch at := cmp.Or(fields["unit"], limit); {
	case r.Unlimited && r.Period != 0:
		p.errorf(at, "an unlimited rate_limit has no unit: remove one of the two")
	case r.Unlimited && (unit != "" || r.Count > 0):
		p.warnf(limit, "unit and requests_per_unit have no effect beside unlimited")
	case !r.Unlimited && r.Period == 0:
		p.errorf(at, "%.32q is not a unit; %s", unit, p.Suggest(unit, slices.Sorted(maps.Keys(Units))))
	}
	for _, item := range p.list(fields["replaces"], "replaces") {
		name := p.text(p.mapping(item, "an item of replaces", "name")["name"], "name")
		r.Replaces = append(r.Replaces, name)
		if name == "" || name == r.Name {
			p.errorf(item, "each item of replaces needs the name of another rate_limit")
		}
	}
	return r
}

func (p *parser) readMetadata(n *yaml.Node) *structpb.Struct {
	if n == nil {
		return nil
	}
	var free map[string]any // it is free-form by definition
	err := n.Decode(&free)
	metadata, unfit := structpb.NewStruct(free)
	if err != nil || unfit != nil {
		p.errorf(n, "metadata must be a map that JSON could hold: put dates, and keys that are numbers, in quotes")
	}
	if len(free) == 0 {
		return nil
	}
	return metadata
}
