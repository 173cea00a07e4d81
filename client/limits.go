package client

import "cmp"

// Limits are caller-supplied rates, which replace those of the policy's limits with the same names.
// The zero value holds none. Unlike a map, Limits are comparable, and safe to share between requests.
type Limits struct {
	object string // JSON, with sorted names
}

// NewLimits takes rates by the limit's name, in the config's spelling: {"day": "5000/day"}.
// For an in_flight limit the value is a whole number, such as "10". The daemon validates them.
func NewLimits(rates map[string]string) Limits {
	if len(rates) == 0 {
		return Limits{}
	}
	return Limits{string(encode(rates))}
}

// MarshalJSON returns the limits in the form that a check sends.
func (l Limits) MarshalJSON() ([]byte, error) { return []byte(cmp.Or(l.object, "{}")), nil }
