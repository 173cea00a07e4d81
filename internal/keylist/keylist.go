// Package keylist finds the list entry that matches a key or an address most exactly. The time for a
// lookup hardly grows with the number of entries.
package keylist

import (
	"net/netip"
	"slices"
	"strings"
)

// An Entry names keys, addresses or both.
type Entry struct {
	Text string       // a key, or a pattern in which * stands for any text
	Net  netip.Prefix // valid if the entry is written as an address or a network
}

// A Match is the entry that was found. The zero Match is none.
type Match struct {
	Entry string
	// A key is more exact than a network, and a network is more exact than a pattern. Among
	// networks the smaller wins, and among patterns the one with more characters other than *.
	exactness int
}

const (
	ofPattern = 1 << (20 + iota)
	ofNet
	ofKey
)

// Found reports whether there was a match.
func (m Match) Found() bool { return m.exactness > 0 }

// Beats reports whether m is more exact than other.
func (m Match) Beats(other Match) bool { return m.exactness > other.exactness }

// Or returns the more exact of the two.
func (m Match) Or(other Match) Match {
	if other.Beats(m) {
		return other
	}
	return m
}

// A List is a set of entries. The zero List is empty. Once built, it is safe for concurrent use.
type List struct {
	keys     map[string]bool // true for an address
	patterns patterns
	nets     map[netip.Prefix]string
	lengths  []int // of the networks, longest first
}

// Add puts an entry in the list. If two entries have the same text or network, the first one is kept.
func (l *List) Add(e Entry) {
	if l.keys == nil {
		l.keys, l.nets = map[string]bool{}, map[netip.Prefix]string{}
	}
	if _, repeated := l.keys[e.Text]; repeated {
		return
	}
	l.keys[e.Text] = e.Net.IsValid() // patterns are listed too, only to detect repeats and count them
	if strings.Contains(e.Text, "*") {
		l.patterns.add(e.Text)
	}
	if e.Net.IsValid() && l.nets[e.Net] == "" {
		l.nets[e.Net] = e.Text
		if i, known := slices.BinarySearchFunc(l.lengths, e.Net.Bits(), func(a, b int) int { return b - a }); !known {
			l.lengths = slices.Insert(l.lengths, i, e.Net.Bits())
		}
	}
}

// Has reports whether the list has an entry for the same text or network.
func (l *List) Has(e Entry) bool {
	_, sameText := l.keys[e.Text]
	return sameText || l.nets[e.Net] != ""
}

// Len returns the number of entries.
func (l *List) Len() int { return len(l.keys) }

// HasNets reports whether any entry is an address or a network.
func (l *List) HasNets() bool { return len(l.nets) > 0 }

// Key matches a key as text. Entries that are written as addresses match only if addresses is true.
func (l *List) Key(key []byte, addresses bool) Match {
	if len(l.keys) == 0 {
		return Match{}
	}
	if isAddress, found := l.keys[string(key)]; found && (addresses || !isAddress) && !slices.Contains(key, '*') {
		return Match{string(key), ofKey}
	}
	return l.patterns.match(key)
}

// Address returns the smallest network that holds addr. An invalid addr matches nothing.
func (l *List) Address(addr netip.Addr) Match { return l.Net(netip.PrefixFrom(addr, addr.BitLen())) }

// Net returns the smallest network that holds all of another.
func (l *List) Net(net netip.Prefix) Match {
	for _, bits := range l.lengths {
		if bits > net.Bits() {
			continue
		}
		if entry, found := l.nets[netip.PrefixFrom(net.Addr(), bits).Masked()]; found {
			return Match{entry, ofNet + bits}
		}
	}
	return Match{}
}
