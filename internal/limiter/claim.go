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

// claim makes one claim on each target, because the request reaches a target only once. Of the
// subjects that share a target, the claim has the largest cost and the last key. Its priority is low
// if any subject's is low, otherwise high if any is high, and otherwise normal.
func (r *Request) claim() {
	if r.Secondary || !r.Op.Deniable() {
		return
	}
	for _, s := range r.enforced.subjects {
		if s.Policy.gate == nil || s.cost == 0 {
			continue
		}
		i := slices.IndexFunc(r.claims, func(c claim) bool { return c.gate == s.Policy.gate })
		if i < 0 {
			i, r.claims = len(r.claims), append(r.claims, claim{gate: s.Policy.gate, Claim: controller.Claim{Priority: controller.Normal, Route: r.routeAt(s.Policy.gate)}})
		}
		c := &r.claims[i]
		c.by, c.Rate = s.Scaled, s.Policy.rate
		c.Key, c.Cost = s.hash(), max(c.Cost, float64(s.cost))
		if s.cost > 1 { // a cost of 1 fits at every scale
			c.Need = max(c.Need, float64(s.cost)/s.Policy.minCapacity)
		}
		if p := s.Policy.Priority; c.Priority == controller.Normal || p == controller.Low {
			c.Priority = p
		}
	}
}

// giveBack returns the claims that were admitted, for a request that was then denied.
func (r *Request) giveBack() { r.dropClaims((*controller.Gate).Return) }

// admit takes every claim, or none. It returns the limits whose claim was shed, or nil.
//
// A peek draws on the budget as a check does, because its caller may start the work and charge
// afterwards. That charge would come too late to hold back a surge.
func (r *Request) admit(now time.Time) (shed *Scaled) {
	admit := (*controller.Gate).Admit
	if r.inspecting {
		admit = (*controller.Gate).WouldAdmit
	}
	for i := range r.claims {
		if c := &r.claims[i]; !admit(c.gate, &c.Claim, now) {
			r.claims = r.claims[:i]
			r.giveBack()
			return c.by
		}
	}
	return nil
}

// dropClaims tells the gates why the request was denied, and forgets its claims.
func (r *Request) dropClaims(tell func(*controller.Gate, *controller.Claim)) {
	for i := 0; i < len(r.claims) && !r.inspecting; i++ {
		tell(r.claims[i].gate, &r.claims[i].Claim)
	}
	r.claims = r.claims[:0]
}

// tag returns the tag of a request that has been admitted, if it has a route and a target.
func (r *Request) tag() controller.Tag {
	if len(r.claims) == 0 || len(r.Route.Path)+len(r.Route.Name) == 0 {
		return controller.Tag{}
	}
	return r.claims[0].Tag()
}

// routeAt returns the request's route at a gate. It remembers the answer, because Gate.Route counts
// each call as a request.
func (r *Request) routeAt(gate *controller.Gate) controller.RouteID {
	for _, known := range r.routes {
		if known.gate == gate {
			return known.id
		}
	}
	id := gate.Route(r.Route.Method, r.Route.Path, r.routeName)
	r.routes = append(r.routes, gateRoute{gate, id})
	return id
}

type gateRoute struct {
	gate *controller.Gate
	id   controller.RouteID
}

// unscaleIfSpared gives a subject its unscaled limits if the gate exempts its key or route from the
// cut. A refund keeps the scaled limits, so that it also reaches the throttle that its check may have
// filled.
func (r *Request) unscaleIfSpared(s *subject) {
	p := s.Policy
	if s.Scale < 1 && r.Op != buckets.Refund && p.gate.Spares(&controller.Claim{Priority: p.Priority, Key: s.hash(), Route: r.routeAt(p.gate)}) {
		s.Scaled = p.unscaled
	}
}

func (s *subject) hash() uint64 { return binary.LittleEndian.Uint64(s.key[:]) }
