package config

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
)

// TokenHeader carries a token where Authorization is the end client's.
const TokenHeader = "x-adaptived-token"

// PresentsToken reports whether a request with this [TokenHeader] and this Authorization
// has the token. The first wins if both are there.
func PresentsToken(own, authorization []byte, token string) bool {
	if scheme, bearer, _ := bytes.Cut(authorization, []byte(" ")); len(own) == 0 && bytes.EqualFold(scheme, []byte("Bearer")) {
		own = bytes.TrimSpace(bearer)
	}
	// Digests are compared, so that not even the length shows in the time.
	a, b := sha256.Sum256(own), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
