package keylist

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestKeysMatchAsANaiveSearchDoes(t *testing.T) {
	for seed := range uint64(60) {
		r := rand.New(rand.NewPCG(seed, 0))
		word := func(letters string) string {
			text := make([]byte, 1+r.IntN(12))
			for i := range text {
				text[i] = letters[r.IntN(len(letters))]
			}
			return string(text)
		}
		var list List
		var entries []*regexp.Regexp
		var texts []string
		for range 1 + r.IntN(5*fewPatterns) {
			text := word("aaabbb*")
			list.Add(Entry{Text: text})
			texts, entries = append(texts, text), append(entries, regexp.MustCompile("^"+strings.ReplaceAll(text, "*", ".*")+"$"))
		}
		for range 300 {
			key, want, best := word("aaaabbbb*"), "", -1
			for i, text := range texts {
				exactness := len(strings.ReplaceAll(text, "*", ""))
				if !strings.Contains(text, "*") {
					exactness = 100
				}
				if entries[i].MatchString(key) && exactness > best {
					want, best = text, exactness
				}
			}
			testkit.Equal(t, fmt.Sprint("seed ", seed, ", key ", key), list.Key([]byte(key), true).Entry, want)
		}
	}
}

func TestTheSmallestNetworkWins(t *testing.T) {
	var list List
	for _, text := range []string{"10.0.0.0/8", "10.1.2.3/32", "10.1.0.0/16", "::/0", "2001:db8::/32"} {
		list.Add(Entry{text, netip.MustParsePrefix(text)})
	}
	testkit.Equal(t, "it has another spelling", list.Has(Entry{"10.9.9.9/8", netip.MustParsePrefix("10.0.0.0/8")}), true)
	for addr, want := range map[string]string{
		"10.1.2.3": "10.1.2.3/32", "10.1.2.4": "10.1.0.0/16", "10.2.0.0": "10.0.0.0/8", "11.0.0.0": "", "2001:db8::1": "2001:db8::/32", "::1": "::/0",
	} {
		testkit.Equal(t, addr, list.Address(netip.MustParseAddr(addr)).Entry, want)
	}
	testkit.Equal(t, "no address", list.Address(netip.Addr{}).Found(), false)
	testkit.Equal(t, "an address as a client's text", list.Key([]byte("10.0.0.0/8"), false).Found(), false)
}

// What a lookup costs is the number of patterns that it tries.
func TestFewPatternsShareAFragment(t *testing.T) {
	for _, format := range []string{"customer-%d-*", "*@host%d.example.com", "*%d*", "tenant:*:%06d"} {
		var list List
		for i := range 100_000 {
			list.Add(Entry{Text: fmt.Sprintf(format, i)})
		}
		most := 0
		for _, filed := range list.patterns.byFragment {
			most = max(most, len(filed))
		}
		testkit.Between(t, "the most under one fragment, of "+format, most, 1, 4)
	}
}
