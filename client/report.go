package client

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
)

// These bound one report.
const (
	maxLatencies = 4096 // beyond that, a report holds a random sample
	maxCancelled = 4096
	maxRoutes    = 256
)

type report struct {
	Policy    string         `json:"policy"`
	Instance  string         `json:"instance"`
	Latencies []float64      `json:"latencies_ms"`
	Requests  int            `json:"requests,omitempty"`
	Errors    int            `json:"errors"`
	Tags      []string       `json:"tags,omitempty"` // one for each latency
	InFlight  map[string]int `json:"in_flight,omitzero"`
	Cancelled []cancelled    `json:"cancelled,omitempty"`
}

// A cancelled request has ended without an answer.
type cancelled struct {
	Tag    string  `json:"tag,omitempty"`
	Waited float64 `json:"waited_ms"`
	timed  bool    // its handler ran, and was timed
}

func (r *report) add(tag string, ms float64, failed bool) {
	r.Requests++
	if failed {
		r.Errors++
	}
	if len(r.Latencies) < maxLatencies {
		r.Latencies, r.Tags = append(r.Latencies, ms), append(r.Tags, tag)
	} else if i := rand.IntN(r.Requests); i < maxLatencies {
		r.Latencies[i], r.Tags[i] = ms, tag
	}
}

func (r *report) cancel(c cancelled) {
	if len(r.Cancelled) < maxCancelled {
		r.Cancelled = append(r.Cancelled, c)
	} else {
		r.add(c.Tag, c.Waited, false) // the daemon must still hear that it has ended
	}
}

// setInFlight copies the counts of the busiest routes.
func (r *report) setInFlight(counts map[string]int) {
	ids := slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return cmp.Compare(counts[b], counts[a]) })
	r.InFlight = map[string]int{}
	for _, id := range ids[:min(len(ids), maxRoutes)] {
		r.InFlight[id] = counts[id]
	}
}

// dropRoutes removes the fields that an older daemon does not know. A cancelled request that was timed
// becomes a latency.
func (r *report) dropRoutes() {
	for _, c := range r.Cancelled {
		if c.timed {
			r.add(c.Tag, c.Waited, false)
		}
	}
	r.Tags, r.InFlight, r.Cancelled = nil, nil, nil
}

func (r *report) body() report {
	body := *r
	if r.Requests == len(r.Latencies) {
		body.Requests = 0 // the first release's daemons refuse the field
	}
	return body
}
