package routerule

import "slices"

// A tree finds the most specific pattern, as net/http's ServeMux does. It has a root for each
// method, and one under "" for patterns without a method.
type tree map[string]*node

type node struct {
	children map[string]*node
	wildcard *node
	here     []*Rule // whose patterns end here
	below    []*Rule // whose patterns match every path below this node
}

func (t *tree) add(r *Rule, segments []segment) {
	n := child((*map[string]*node)(t), r.method)
	for _, s := range segments {
		switch {
		case !s.wild:
			n = child(&n.children, s.text)
		case n.wildcard == nil:
			n.wildcard = new(node)
			fallthrough
		default:
			n = n.wildcard
		}
	}
	if r.subtree {
		n.below = append(n.below, r)
	} else {
		n.here = append(n.here, r)
	}
}

func child(children *map[string]*node, name string) *node {
	if *children == nil {
		*children = map[string]*node{}
	}
	if (*children)[name] == nil {
		(*children)[name] = new(node)
	}
	return (*children)[name]
}

// find returns the rules of the most specific pattern that has a rule for which wanted is true.
func (t tree) find(method []byte, segments [][]byte, wanted func(*Rule) bool) []*Rule {
	rules := t[string(method)].find(segments, wanted)
	if rules == nil && string(method) == "HEAD" {
		rules = t["GET"].find(segments, wanted)
	}
	if rules == nil {
		rules = t[""].find(segments, wanted)
	}
	return rules
}

func (n *node) find(segments [][]byte, wanted func(*Rule) bool) []*Rule {
	if n == nil {
		return nil
	}
	rules := n.here
	if len(segments) > 0 {
		if rules = n.children[string(segments[0])].find(segments[1:], wanted); rules != nil {
			return rules
		}
		if len(segments[0]) > 0 {
			if rules = n.wildcard.find(segments[1:], wanted); rules != nil {
				return rules
			}
		}
		rules = n.below
	}
	if slices.ContainsFunc(rules, wanted) {
		return rules
	}
	return nil
}
