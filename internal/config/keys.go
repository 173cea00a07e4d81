package config

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Spell returns the one spelling under which the policy counts a key. It allocates
// only if that differs from key, which it never changes.
func (p *Policy) Spell(key []byte) []byte {
	if p.hasScheme {
		key = spellCredentials(key)
	}
	if p.FoldKeys {
		key = foldCase(bytes.TrimSpace(key))
	}
	return key
}

func carriesScheme(header string) bool {
	return strings.EqualFold(header, "Authorization") || strings.EqualFold(header, "Proxy-Authorization")
}

// schemes are spelled as clients usually do, so the usual key stays as it is.
var schemes = []string{"Bearer", "Basic", "Token", "ApiKey", "Api-Key", "Digest", "DPoP", "OAuth", "Negotiate"}

// spellCredentials ignores a known scheme's case, and the amount of space after it, as servers do.
func spellCredentials(key []byte) []byte {
	gap := bytes.IndexAny(key, " \t")
	for _, scheme := range schemes {
		if gap != len(scheme) || !strings.EqualFold(string(key[:gap]), scheme) {
			continue
		}
		secret := bytes.TrimSpace(key[gap:])
		if string(key[:gap]) == scheme && key[gap] == ' ' && len(key) == gap+1+len(secret) {
			break
		}
		return append([]byte(scheme+" "), secret...)
	}
	return key
}

// foldCase leaves bytes that are not UTF-8 alone, or different keys would become one.
func foldCase(key []byte) []byte {
	if !bytes.ContainsFunc(key, func(r rune) bool { return r >= utf8.RuneSelf || unicode.IsUpper(r) }) {
		return key
	}
	folded := make([]byte, 0, len(key))
	for len(key) > 0 {
		r, size := utf8.DecodeRune(key)
		if r == utf8.RuneError {
			folded = append(folded, key[:size]...)
		} else {
			folded = utf8.AppendRune(folded, unicode.ToLower(unicode.ToUpper(r))) // by way of the capital, for ς and σ
		}
		key = key[size:]
	}
	return folded
}
