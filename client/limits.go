package client

import "cmp"

// Limits are a key's own rates for limits that its policy names. The zero value holds none.
// Unlike a map, Limits are comparable, and safe to share between requests.
type Limits struct {
	object string // JSON, with sorted names
}

// NewLimits takes rates by the limit's name, in the config's spelling: {"day": "5000/day"}.
// For an in_flight limit the value is a whole number, such as "10". The daemon judges them.
func NewLimits(rates map[string]string) Limits {
	if len(rates) == 0 {
		return Limits{}
	}
	return Limits{string(encode(rates))}
}

// MarshalJSON returns the limits as a check has them.
func (l Limits) MarshalJSON() ([]byte, error) { return []byte(cmp.Or(l.object, "{}")), nil }
