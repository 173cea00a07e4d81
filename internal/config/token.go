package config

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
)

// TokenHeader carries the token when the Authorization header belongs to the end client.
const TokenHeader = "x-adaptived-token"

// PresentsToken reports whether a request has the token, given the values of its [TokenHeader] and its
// Authorization header. If both are present, only TokenHeader counts.
func PresentsToken(presented, authorization []byte, token string) bool {
	if scheme, bearer, _ := bytes.Cut(authorization, []byte(" ")); len(presented) == 0 && bytes.EqualFold(scheme, []byte("Bearer")) {
		presented = bytes.TrimSpace(bearer)
	}
	// Digests are compared, so that the time taken does not reveal even the token's length.
	a, b := sha256.Sum256(presented), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
