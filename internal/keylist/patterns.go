package keylist

import (
	"slices"
	"strings"
)

const (
	// fragmentSize is the length of the longest fragment. That many bytes are rarely shared by many
	// patterns, and are cheap to hash.
	fragmentSize = 8
	// Up to fewPatterns, trying each is quicker than looking for fragments.
	fewPatterns = 16
)

// patterns indexes each pattern by a fragment: a piece of its text that few other patterns are indexed
// by. A key is then tried only against the patterns whose fragment it contains.
type patterns struct {
	all        []pattern
	byFragment map[string][]int32
	sizes      []int // the distinct lengths of the fragments
	sieve      sieve
}

// A sieve is a bit set of the fragments' hashes, which rules out most other texts. Unlike a
// large map, it stays in the processor's cache.
type sieve []uint64

const sieveBits = 19

func bitOf[T string | []byte](text T) (word int, bit uint64) {
	var h uint64
	for i := range len(text) {
		h = h<<8 | uint64(text[i])
	}
	h = h * 0x9e3779b97f4a7c15 >> (64 - sieveBits) // Fibonacci hashing
	return int(h / 64), 1 << (h % 64)
}

type pattern struct {
	Match
	Glob
}

func (ps *patterns) add(text string) {
	p := pattern{Glob: NewGlob(text)}
	p.Match = Match{text, ofPattern + min(len(text)-len(p.Glob)+1, ofPattern-1)}
	if ps.byFragment == nil {
		ps.byFragment, ps.sieve = map[string][]int32{}, make(sieve, 1<<sieveBits/64)
	}
	fragment := ps.rarestFragment(p)
	ps.byFragment[fragment], ps.all = append(ps.byFragment[fragment], int32(len(ps.all))), append(ps.all, p)
	word, bit := bitOf(fragment)
	ps.sieve[word] |= bit
	if !slices.Contains(ps.sizes, len(fragment)) {
		ps.sizes = append(ps.sizes, len(fragment))
	}
}

// rarestFragment returns "" for a pattern of stars alone.
func (ps *patterns) rarestFragment(p pattern) (best string) {
	for _, piece := range p.Glob {
		size := min(len(piece), fragmentSize)
		for i := 0; size > 0 && i+size <= len(piece); i++ {
			fragment := piece[i : i+size]
			if fewer := len(ps.byFragment[best]) - len(ps.byFragment[fragment]); best == "" || fewer > 0 || fewer == 0 && size >= len(best) {
				best = fragment
			}
		}
	}
	return best
}

// match returns the most exact pattern that matches key. In a tie, the pattern that was added first
// wins.
func (ps *patterns) match(key []byte) Match {
	var best Match
	bestIndex := 0
	try := func(i int) {
		p := &ps.all[i]
		if (p.Beats(best) || !best.Beats(p.Match) && i < bestIndex) && p.Matches(key) {
			best, bestIndex = p.Match, i
		}
	}
	if len(ps.all) <= fewPatterns {
		for i := range ps.all {
			try(i)
		}
		return best
	}
	for _, size := range ps.sizes {
		for at := 0; at+size <= len(key) && (size > 0 || at == 0); at++ {
			if word, bit := bitOf(key[at : at+size]); ps.sieve[word]&bit == 0 {
				continue
			}
			for _, i := range ps.byFragment[string(key[at:at+size])] {
				try(int(i))
			}
		}
	}
	return best
}

// A Glob is a pattern with at least one *, which stands for any text.
type Glob []string // the pieces between the stars

// NewGlob returns the glob for text, which must contain a *.
func NewGlob(text string) Glob { return strings.Split(text, "*") }

// Matches reports whether the glob matches all of key.
func (g Glob) Matches(key []byte) bool {
	first, last := g[0], g[len(g)-1]
	if len(key) < len(first)+len(last) || string(key[:len(first)]) != first || string(key[len(key)-len(last):]) != last {
		return false
	}
	if len(g) == 2 {
		return true
	}
	rest, found := string(key[len(first):len(key)-len(last)]), true
	for _, piece := range g[1 : len(g)-1] {
		_, rest, found = strings.Cut(rest, piece)
		if !found {
			break
		}
	}
	return found
}
