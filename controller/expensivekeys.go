package controller

import "github.com/adaptived/adaptived/internal/law"

// twinBit marks the ID of a route's twin: a second route, which holds the requests of the first route's
// expensive keys. The law limits the twin separately, like any expensive route beside a cheap one.
const twinBit RouteID = 1

// A key's score rises with each slow request and falls with each fast one, up to maxScore. The key is
// expensive while its score is at least expensiveScore.
const expensiveScore, maxScore = 2, 8

// recentWeight makes a route's recent latency the mean of about its last ten requests.
const recentWeight = 0.1

// Keys are compared only on a route that has several. The test is that over minVariety of its recent
// requests come from a different key than the request before. Otherwise a route's only key would look
// expensive, next to its own past, whenever a queue grew.
const minVariety = 2 * recentWeight

// scoreKey scores a request's key by comparing its latency with that of the route's other keys. The
// request is slow if it took over 1.5 times their latency, plus half the threshold. It is fast if it took
// under their latency plus half the threshold.
func (g *Gate) scoreKey(t Tag, seconds float64) {
	others, _ := g.route(t.Route &^ twinBit)
	twin := t.Route&twinBit != 0
	// A request between slow and fast is not scored, because a long queue hides an expensive request.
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

// expensiveKeys finds the keys whose requests take far longer than the others on their route, in
// 32 KiB however many keys there are.
type expensiveKeys [4096]struct {
	owner uint32
	score int32
}

// slotOf identifies a key on its route, whether or not the tag names the twin.
func slotOf(t Tag) (owner uint32, slot int) {
	owner = uint32(t.Route&^twinBit) ^ uint32(t.Key[0]) ^ uint32(t.Key[1])<<8 ^ uint32(t.Key[2])<<16
	return owner, int(owner % uint32(len(expensiveKeys{})))
}

func (e *expensiveKeys) has(t Tag) bool {
	owner, slot := slotOf(t)
	return e[slot].owner == owner && e[slot].score >= expensiveScore
}

// note scores one request. A slow request from a different key lowers the score of the slot's owner, and
// takes the slot once that score is 0.
func (e *expensiveKeys) note(t Tag, slow bool) {
	owner, slot := slotOf(t)
	switch s := &e[slot]; {
	case slow && (s.owner == owner || s.score == 0):
		s.owner, s.score = owner, min(s.score+1, maxScore)
	case slow || s.owner == owner:
		s.score = max(s.score-1, 0)
	}
}
