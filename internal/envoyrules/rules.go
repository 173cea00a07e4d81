// Package envoyrules reads the YAML of envoyproxy/ratelimit, and matches descriptors
// against it as that service does.
package envoyrules

import (
	"encoding/binary"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/adaptived/adaptived/internal/keylist"
)

// A Set is the rules of all domains.
type Set struct {
	Domains map[string]*Node
	Rules   []*Rule // in the files' order
}

// A Place is a line of a file.
type Place struct {
	File string
	Line int
}

// A Rule is one rate_limit.
type Rule struct {
	Place
	Index  int // in Set.Rules
	Domain string
	Keys   []string // of its descriptor and those above. Values are left out, as they may be secrets.

	Name      string
	Count     uint32
	Period    time.Duration
	Unlimited bool
	Replaces  []string
	Shadow    bool
	Quota     bool
	Metadata  *structpb.Struct
}

// Units are the lengths of the units, none of which follows a calendar.
var Units = map[string]time.Duration{
	"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": day, "week": 7 * day, "month": 30 * day, "year": 365 * day,
}

const day = 24 * time.Hour

// A Node is a domain, or a descriptor in it.
type Node struct {
	rule      *Rule
	children  map[string]*Node // by "key_value", or by "key" for any value
	wildcards []*Node          // the children with a *, in the file's order

	text   string // its key in its parent's children
	glob   keylist.Glob
	shared bool // the values that match its glob share one count
}

// An Entry is a key and a value of a descriptor.
type Entry interface {
	GetKey() string
	GetValue() string
}

// Match finds the rule for a descriptor, if there is one, and appends to counter the text that its
// count is kept under. known reports whether the descriptor's first entry matches a node.
//
// Each entry chooses one child. Match does not backtrack if nothing below that child matches.
func Match[E Entry](domain *Node, entries []E, counter []byte) (rule *Rule, _ []byte, known bool) {
	n := domain
	for _, e := range entries {
		key, value := e.GetKey(), e.GetValue()
		var wild bool
		n, wild = n.child(key, value)
		if n == nil {
			return nil, counter, known
		}
		known = true
		if wild && n.shared {
			value = strings.TrimPrefix(n.text, key+"_")
		}
		counter = AppendEntry(counter, key, value)
	}
	return n.rule, counter, known
}

// AppendEntry appends an entry to a counter's text. Lengths are included, so different
// entries never give the same text.
func AppendEntry(counter []byte, key, value string) []byte {
	counter = append(binary.AppendUvarint(counter, uint64(len(key))), key...)
	return append(binary.AppendUvarint(counter, uint64(len(value))), value...)
}

func (n *Node) child(key, value string) (child *Node, wild bool) {
	both := append(append(append(make([]byte, 0, 128), key...), '_'), value...)
	if child := n.children[string(both)]; child != nil {
		return child, false
	}
	for _, child := range n.wildcards {
		if child.glob.Matches(both) {
			return child, true
		}
	}
	return n.children[key], false
}
