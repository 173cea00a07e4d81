package limiter

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
)

// A claim is what a request asks of one target's budget.
type claim struct {
	controller.Claim
	gate *controller.Gate
	by   *Scaled
}

// claim makes one claim on each target, because the request reaches a target only once.
// The claim has the largest cost and the last key of that target's subjects. Its priority
// is low if any of theirs is, else high if any is, else normal.
func (r *Request) claim() {
	r.claims = r.claims[:0]
	for _, s := range r.enforced {
		if s.Policy.gate == nil || s.cost == 0 {
			continue
		}
		i := slices.IndexFunc(r.claims, func(c claim) bool { return c.gate == s.Policy.gate })
		if i < 0 {
			i, r.claims = len(r.claims), append(r.claims, claim{gate: s.Policy.gate, Claim: controller.Claim{Priority: controller.Normal}})
		}
		c := &r.claims[i]
		c.by, c.Rate = s.Scaled, s.Policy.rate
		c.Key, c.Cost = binary.LittleEndian.Uint64(s.key[:]), max(c.Cost, float64(s.cost))
		if s.cost > 1 { // a cost of 1 fits at every scale
			c.Need = max(c.Need, float64(s.cost)/s.Policy.room)
		}
		if p := s.Policy.Priority; c.Priority == controller.Normal || p == controller.Low {
			c.Priority = p
		}
	}
}

func (r *Request) giveBack(claims []claim) {
	for i := 0; i < len(claims) && r.Op == buckets.Take; i++ {
		claims[i].gate.Return(&claims[i].Claim)
	}
}

// admit takes every claim, or none. It returns the limits whose claim was shed, or nil.
func (r *Request) admit(now time.Time) (shed *Scaled) {
	for i := range r.claims {
		c := &r.claims[i]
		if take := r.Op == buckets.Take; take && !c.gate.Admit(&c.Claim, now) || !take && !c.gate.WouldAdmit(&c.Claim, now) {
			r.giveBack(r.claims[:i])
			return c.by
		}
	}
	return nil
}

// turnAway tells the gates of a request that was denied before it came to them.
func (r *Request) turnAway(forOverload bool) {
	for i := range r.claims {
		if c := &r.claims[i]; forOverload {
			c.gate.Shed(&c.Claim)
		} else {
			c.gate.Limited(&c.Claim)
		}
	}
}

// tag returns the tag of a request that has been decided.
func (r *Request) tag(route Route, allowed bool) controller.Tag {
	if !allowed || r.Op != buckets.Take || len(r.claims) == 0 || len(route.Path)+len(route.Name) == 0 {
		return controller.Tag{}
	}
	key := r.claims[0].Key
	return controller.Tag{Route: 1, Key: [3]byte{byte(key), byte(key >> 8), byte(key >> 16)}}
}
