package controller

import "github.com/adaptived/adaptived/internal/law"

// dearTwin marks the twin of a route, which holds the requests of its dear keys. The law then
// limits those apart, as it does a dear route beside a cheap one.
const dearTwin RouteID = 1

// A key is dear once its slow requests outnumber its others by dearScore, of at most maxScore.
const dearScore, maxScore = 2, 8

// recentWeight makes a route's recent latency that of its last ten requests or so.
const recentWeight = 0.1

// A route has keys to compare once over minVariety of its recent requests follow another key's.
// Otherwise a route's only key would be dear beside its own past whenever a queue grows.
const minVariety = 2 * recentWeight

// compare scores a request's key by how its latency compares with that of the route's other keys.
// It is slow if it took half a threshold more than one and a half times theirs.
func (g *Gate) compare(t Tag, seconds float64) {
	others, _ := g.route(t.Route &^ dearTwin)
	twin := t.Route&dearTwin != 0
	// Behind a long queue a dear request does not stand out, so one in between says nothing.
	if excess := seconds - others.recent - g.threshold/2; excess < 0 || excess > others.recent/2 {
		g.expensive.note(t, excess > 0 && (twin || others.variety > minVariety))
	}
	if twin {
		return
	}
	others.recent = law.Toward(others.recent, seconds, recentWeight)
	if others.variety *= 1 - recentWeight; t.Key != others.lastKey {
		others.variety, others.lastKey = others.variety+recentWeight, t.Key
	}
}

// dearKeys finds the keys whose requests take far longer than the others on their route, in
// 32 KiB however many keys there are.
type dearKeys [4096]struct {
	owner uint32
	score int32
}

// slotOf identifies a key on its route, whether or not the tag names the twin.
func slotOf(t Tag) (owner uint32, slot int) {
	owner = uint32(t.Route&^dearTwin) ^ uint32(t.Key[0]) ^ uint32(t.Key[1])<<8 ^ uint32(t.Key[2])<<16
	return owner, int(owner % uint32(len(dearKeys{})))
}

func (d *dearKeys) has(t Tag) bool {
	owner, slot := slotOf(t)
	return d[slot].owner == owner && d[slot].score >= dearScore
}

// note scores one request. A slow request of another key wears the slot's owner down.
func (d *dearKeys) note(t Tag, slow bool) {
	owner, slot := slotOf(t)
	switch s := &d[slot]; {
	case slow && (s.owner == owner || s.score == 0):
		s.owner, s.score = owner, min(s.score+1, maxScore)
	case slow || s.owner == owner:
		s.score = max(s.score-1, 0)
	}
}
