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
	maxNames = 512
	// maxDepth is how many segments of a path can tell routes apart.
	maxDepth = 6
	// A segment is a wildcard until it has been seen fewSightings times, and then becomes a literal part of
	// a route. That is early, so that a route has its own history before it is flooded. Once the table is
	// half full, it takes manySightings.
	fewSightings, manySightings = 3, 32
	// The first segment of a path is shown in public once its route has had publicRate requests a second.
	// A rarer one may be a secret.
	publicRate = 2
	// tableMemory is the time, in seconds, over which sightings and a route's time in flight fade.
	tableMemory = 60
	// A route keeps its place in a full table for its first trialSeconds.
	trialSeconds = 5
)

// A routeTable groups requests into routes, such as "GET /users/*". Paths that recur get routes of their
// own. The other paths are pooled, so random paths cost no memory.
type routeTable struct {
	routes    map[RouteID]*namedRoute
	prefixes  map[uint64]int // how many of those routes have each prefix
	sightings sightings      // of the other prefixes
}

type namedRoute struct {
	name     string
	public   string // the part of the name that cannot hold a secret
	whenBusy string // replaces public once the route has reached publicRate
	prefixes []uint64
	requests float64 // a count that fades over law.UsageMemory
	seconds  float64 // the time that its requests have spent in flight, which fades over tableMemory
	age      float64
}

// find returns a request's route, or 0 if the table is full.
func (t *routeTable) find(method, path, name []byte) RouteID {
	verb := methodName(method)
	hash := hashOf(0, []byte(verb))
	if len(name) == 0 {
		return t.findPath(verb, path, hash)
	}
	hash = hashOf(^hash, name)
	if id, known := t.use(hash); known || len(t.routes) == maxNames {
		return id
	}
	text := verb + " " + strings.TrimPrefix(strings.ToValidUTF8(string(name), "?"), verb+" ")
	return t.add(hash, &namedRoute{name: text, public: text, whenBusy: text})
}

// findPath returns the route of a path. It starts from the method's hash, and extends it with each segment.
func (t *routeTable) findPath(verb string, path []byte, hash uint64) RouteID {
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
		next := hashOf(hash, segment)
		if couldBeLiteral(segment) && t.recurs(next) {
			literals[depth] = segment
		} else {
			next = hashOf(hash, nil)
		}
		if literals[depth] != nil || depth == 0 || literals[depth-1] != nil {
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

// recurs reports whether a prefix belongs to a route, or has been seen often enough to get one.
func (t *routeTable) recurs(prefix uint64) bool {
	if t.prefixes[prefix] > 0 {
		return true
	}
	n := t.sightings.add(prefix)
	return n >= manySightings || n >= fewSightings && len(t.routes) < maxNames/2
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
	if r.whenBusy = r.name; len(segments) > 1 {
		r.whenBusy = verb + " /" + segments[0] + "/…"
	}
	if r.public = r.whenBusy; len(literals) > 0 && literals[0] != nil {
		r.public = verb + " /…"
	}
	return r
}

// idOf turns a hash into a route's ID. It never returns 0 or the ID of a twin.
func idOf(hash uint64) RouteID { return max(RouteID(hash)&^twinBit, twinBit+1) }

// use counts a request on a route, if the table has it.
func (t *routeTable) use(hash uint64) (id RouteID, known bool) {
	r := t.routes[idOf(hash)]
	if r == nil {
		return 0, false
	}
	if r.requests++; r.requests >= publicRate*law.UsageMemory {
		r.public = r.whenBusy
	}
	return idOf(hash), true
}

// spend records time that a route's requests have spent in flight.
func (t *routeTable) spend(id RouteID, seconds float64) {
	if r := t.routes[id&^twinBit]; r != nil {
		r.seconds += seconds
	}
}

// add adds a route to a table that is not full.
func (t *routeTable) add(hash uint64, r *namedRoute) RouteID {
	if t.routes == nil {
		t.routes, t.prefixes = map[RouteID]*namedRoute{}, map[uint64]int{}
	}
	t.routes[idOf(hash)], r.requests = r, 1
	for _, prefix := range r.prefixes {
		t.prefixes[prefix]++
	}
	return idOf(hash)
}

// fade lets dt seconds pass.
func (t *routeTable) fade(dt float64) {
	t.sightings.fade(dt)
	quickly, slowly := 1-law.Weight(dt, law.UsageMemory), 1-law.Weight(dt, tableMemory)
	for _, r := range t.routes {
		r.requests, r.seconds, r.age = r.requests*quickly, r.seconds*slowly, r.age+dt
	}
	if len(t.routes) == maxNames {
		t.makeRoom()
	}
}

// makeRoom drops the route that has spent the least time in flight, since it matters least to the service.
func (t *routeTable) makeRoom() {
	ids := slices.DeleteFunc(slices.Collect(maps.Keys(t.routes)), func(id RouteID) bool { return t.routes[id].age < trialSeconds })
	if len(ids) == 0 {
		return
	}
	least := slices.MinFunc(ids, func(a, b RouteID) int {
		x, y := t.routes[a], t.routes[b]
		return cmp.Or(cmp.Compare(x.seconds, y.seconds), cmp.Compare(x.requests, y.requests), cmp.Compare(a, b))
	})
	for _, prefix := range t.routes[least].prefixes {
		if t.prefixes[prefix]--; t.prefixes[prefix] == 0 {
			delete(t.prefixes, prefix)
		}
	}
	delete(t.routes, least)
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
