package controller

import (
	"encoding/binary"
	"encoding/hex"
)

// A RouteID is a hash of a route's name, so it is the same on every daemon. Requests without a known route
// have the zero RouteID.
type RouteID uint32

// String returns the ID as eight hexadecimal digits.
func (id RouteID) String() string {
	return hex.EncodeToString(binary.BigEndian.AppendUint32(nil, uint32(id)))
}

// ParseRouteID reads what String wrote.
func ParseRouteID(text string) (id RouteID, ok bool) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != 4 {
		return 0, false
	}
	return RouteID(binary.BigEndian.Uint32(raw)), true
}

// A Tag is sent with the answer to an allowed check, and comes back in the request's report, to any
// daemon. It holds the route that the request was counted under, and a short hash of its key. The zero Tag
// holds neither.
type Tag struct {
	Route RouteID
	Key   [3]byte // too short a hash to reveal the key
}

// AppendTo appends the tag as text, such as "9f3a12bc.4d21f0".
func (t Tag) AppendTo(b []byte) []byte {
	var route [4]byte
	binary.BigEndian.PutUint32(route[:], uint32(t.Route))
	return hex.AppendEncode(append(hex.AppendEncode(b, route[:]), '.'), t.Key[:])
}

// ParseTag reads what AppendTo wrote.
func ParseTag(text string) (t Tag, ok bool) {
	if len(text) != len("9f3a12bc.4d21f0") || text[8] != '.' {
		return Tag{}, false
	}
	t.Route, ok = ParseRouteID(text[:8])
	if _, err := hex.Decode(t.Key[:], []byte(text[9:])); err != nil || !ok {
		return Tag{}, false
	}
	return t, true
}
