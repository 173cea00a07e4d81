package config

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
)

// TokenHeader carries the token when the Authorization header belongs to the end client.
const TokenHeader = "x-adaptived-token"

// PresentsToken reports whether a request with this [TokenHeader] and this Authorization
// has the token. The first wins if both are there.
func PresentsToken(own, authorization []byte, token string) bool {
	if scheme, bearer, _ := bytes.Cut(authorization, []byte(" ")); len(own) == 0 && bytes.EqualFold(scheme, []byte("Bearer")) {
		own = bytes.TrimSpace(bearer)
	}
	// Digests are compared, so that the time taken does not reveal even the token's length.
	a, b := sha256.Sum256(own), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
