package controller

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/adaptived/adaptived/internal/law"
)

const (
	// maxNames bounds the routes that a daemon tells apart. All further routes count as one.
	maxNames = 64
	// maxDepth is how many segments of a path can tell routes apart.
	maxDepth = 6
	// A segment is a wildcard until it is frequent, and then becomes a literal part of a route. Frequent
	// means at least minLiteralRate requests a second, and at least minLiteralShare of the requests whose
	// paths have the same earlier segments.
	minLiteralShare, minLiteralRate = 2.0 / maxNames, 2
	// A route is forgotten after forgetRoute seconds without a request.
	forgetRoute = 120
)

// A routeTable groups requests into routes, such as "GET /users/*". Frequent paths get routes of their
// own. The other paths are pooled, so random paths cost no memory.
type routeTable struct {
	traffic  sketch // of each prefix
	routes   map[RouteID]*namedRoute
	prefixes map[uint64]bool // the prefixes of those routes, which stay literal even if their traffic falls
}

type namedRoute struct {
	name     string
	public   string // the part of the name that cannot hold a secret
	prefixes []uint64
	requests float64 // a count that fades over law.UsageMemory
	idle     float64 // seconds
}

// find returns a request's route, or 0 if the table is full.
func (t *routeTable) find(method, path, name []byte) RouteID {
	verb := methodName(method)
	hash := hashOf(0, []byte(verb))
	rate := t.count(hash)
	if len(name) > 0 {
		return t.findTemplate(verb, name, hashOf(^hash, name), rate)
	}
	return t.findPath(verb, path, hash, rate)
}

// findTemplate returns the route that a caller has named. It takes the name's hash, and the rate of all
// requests with this method.
func (t *routeTable) findTemplate(verb string, name []byte, hash uint64, rate float64) RouteID {
	if id, known := t.use(hash); known || len(t.routes) == maxNames {
		return id
	}
	// Rare templates may fill only half of the table, so that there is room for one that becomes frequent.
	if len(t.routes) >= maxNames/2 && !frequent(t.count(hash), rate) {
		return 0
	}
	text := verb + " " + strings.TrimPrefix(strings.ToValidUTF8(string(name), "?"), verb+" ")
	return t.add(hash, &namedRoute{name: text, public: text})
}

// findPath returns the route of a path. It starts from the method's hash and rate, and updates both with
// each segment.
func (t *routeTable) findPath(verb string, path []byte, hash uint64, rate float64) RouteID {
	var (
		literals      [maxDepth][]byte // nil is a wildcard
		prefixes      [maxDepth]uint64
		depth, length int // segments in the path, and in the route, where trailing wildcards count as one
	)
	if end := bytes.IndexAny(path, "?#"); end >= 0 {
		path = path[:end]
	}
	for segment := range bytes.SplitSeq(path, []byte("/")) {
		if len(segment) == 0 || depth == maxDepth {
			continue
		}
		next, literal := hashOf(hash, segment), couldBeLiteral(segment)
		if literal {
			segmentRate := t.count(next)
			if literal = t.prefixes[next] || frequent(segmentRate, rate); literal {
				rate, literals[depth] = segmentRate, segment
			}
		}
		if !literal {
			next = hashOf(hash, nil)
			rate = t.count(next)
		}
		if literal || depth == 0 || literals[depth-1] != nil {
			length = depth + 1
		}
		hash, prefixes[depth] = next, next
		depth++
	}
	if length > 0 {
		hash = prefixes[length-1]
	}
	if id, known := t.use(hash); known || len(t.routes) == maxNames {
		return id
	}
	return t.add(hash, newPathRoute(verb, literals[:length], prefixes[:length]))
}

// newPathRoute returns the route that consists of these segments.
func newPathRoute(verb string, literals [][]byte, prefixes []uint64) *namedRoute {
	segments := make([]string, len(literals))
	for i, literal := range literals {
		if segments[i] = string(literal); literal == nil {
			segments[i] = "*"
		}
	}
	r := &namedRoute{name: verb + " /" + strings.Join(segments, "/"), prefixes: slices.Clone(prefixes)}
	if r.public = r.name; len(segments) > 1 {
		r.public = verb + " /" + segments[0] + "/…"
	}
	return r
}

func frequent(rate, among float64) bool { return rate >= max(minLiteralRate, minLiteralShare*among) }

// count counts a request with this prefix, and returns the prefix's rate.
func (t *routeTable) count(prefix uint64) float64 {
	t.traffic.add(prefix, 1)
	return t.traffic.rate(prefix)
}

// idOf turns a hash into a route's ID. It never returns 0 or the ID of a twin.
func idOf(hash uint64) RouteID { return max(RouteID(hash)&^twinBit, twinBit+1) }

// use counts a request on a route, if the table has it.
func (t *routeTable) use(hash uint64) (id RouteID, known bool) {
	r := t.routes[idOf(hash)]
	if r == nil {
		return 0, false
	}
	r.requests, r.idle = r.requests+1, 0
	return idOf(hash), true
}

// add adds a route to a table that is not full.
func (t *routeTable) add(hash uint64, r *namedRoute) RouteID {
	if t.routes == nil {
		t.routes, t.prefixes = map[RouteID]*namedRoute{}, map[uint64]bool{}
	}
	t.routes[idOf(hash)], r.requests = r, 1
	for _, prefix := range r.prefixes {
		t.prefixes[prefix] = true
	}
	return idOf(hash)
}

// fade lets dt seconds pass. A full table drops its least used route, to have room for the next.
func (t *routeTable) fade(dt float64) {
	if len(t.routes) == 0 {
		return
	}
	t.traffic.fade(dt)
	if len(t.routes) == maxNames {
		ids := slices.Sorted(maps.Keys(t.routes))
		delete(t.routes, slices.MinFunc(ids, func(a, b RouteID) int { return cmp.Compare(t.routes[a].requests, t.routes[b].requests) }))
	}
	clear(t.prefixes)
	for id, r := range t.routes {
		r.requests, r.idle = r.requests*(1-law.Weight(dt, law.UsageMemory)), r.idle+dt
		if r.idle > forgetRoute {
			delete(t.routes, id)
			continue
		}
		for _, prefix := range r.prefixes {
			t.prefixes[prefix] = true
		}
	}
}

// label returns a route's public name, or its whole name if whole is set. It returns "" for a route that
// is not in the table.
func (t *routeTable) label(id RouteID, whole bool) (label string) {
	switch r := t.routes[id&^twinBit]; {
	case id&^twinBit == 0:
		label = "other"
	case r == nil:
		return ""
	case whole:
		label = r.name
	default:
		label = r.public
	}
	if id&twinBit != 0 {
		label += " (expensive keys)"
	}
	return label
}

// methodName returns a standard method's name, and "*" for any other.
func methodName(method []byte) string {
	for _, verb := range [...]string{"GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"} {
		if string(method) == verb {
			return verb
		}
	}
	return "*"
}

// couldBeLiteral reports whether a segment could be a fixed part of a route, rather than an ID or a token.
func couldBeLiteral(segment []byte) bool {
	const maxLength, maxDigits = 32, 2
	digits := 0
	for _, c := range segment {
		switch {
		case '0' <= c && c <= '9':
			digits++
		case 'a' <= c|0x20 && c|0x20 <= 'z', c == '-', c == '_', c == '.':
		default:
			return false
		}
	}
	return len(segment) <= maxLength && digits <= maxDigits && digits < len(segment)
}

// hashOf extends a prefix's hash by a segment. It is FNV-1a, mixed so that all its bits are usable.
func hashOf(prefix uint64, segment []byte) uint64 {
	h := prefix ^ 0xcbf29ce484222325
	for _, c := range segment {
		h = (h ^ uint64(c)) * 0x100000001b3
	}
	h = (h ^ h>>32) * 0x9e3779b97f4a7c15
	return h ^ h>>32
}
