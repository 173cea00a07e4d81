package config

import (
	"bytes"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Keys are hashed within a space, which is usually their policy's name. These prefixes make
// spaces that no policy has, as a name holds no control character. They are part of the stored format.
const (
	KeylessSpace   = "\x00" // addresses, under a policy whose other keys come from a header
	PreflightSpace = "\x01"
	envoySpace     = "\x02"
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

// schemes are spelled as clients usually spell them, so that the usual key needs no rewriting.
var schemes = []string{"Bearer", "Basic", "Token", "ApiKey", "Api-Key", "Digest", "DPoP", "OAuth", "Negotiate", "Key", "Bot", "JWT", "SSWS"}

// spellCredentials normalizes the space after a scheme, and a known scheme's case, because
// servers ignore both. An unknown scheme has no usual case, and changing its case would
// lose the key's stored counts.
func spellCredentials(key []byte) []byte {
	gap := bytes.IndexAny(key, " \t")
	if gap <= 0 {
		return key
	}
	scheme, secret := string(key[:gap]), bytes.TrimSpace(key[gap:])
	if i := slices.IndexFunc(schemes, func(known string) bool { return strings.EqualFold(known, scheme) }); i >= 0 {
		scheme = schemes[i]
	}
	if string(key[:gap]) == scheme && key[gap] == ' ' && len(key) == gap+1+len(secret) {
		return key
	}
	return append([]byte(scheme+" "), secret...)
}

// foldCase lowers a key's case. It leaves bytes that are not UTF-8 alone, because
// replacing them would merge different keys.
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
			folded = utf8.AppendRune(folded, unicode.ToLower(unicode.ToUpper(r))) // going through upper case makes ς and σ equal
		}
		key = key[size:]
	}
	return folded
}
