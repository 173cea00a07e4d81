package controller

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

const (
	// A budget's bucket holds burstSeconds of its rate, but at least minBurst typical requests,
	// so that chance bunching in a lane with room is not shed.
	burstSeconds, minBurst = 0.1, 16
	// A route's bucket holds at least minRouteBurst requests on each daemon, for the same reason.
	minRouteBurst = 4
	// maxRoutes bounds the routes that a gate counts apart. Reports can name any route.
	maxRoutes = 256
	// While a route is cut, those that are younger than newcomerAge seconds and not yet reported
	// share newcomerRate requests a second. Otherwise a flood could keep moving to a new path.
	newcomerAge, newcomerRate = 2, 16
)

// A Gate enforces this daemon's part of a target's budget and of each route's allowance, and
// counts what it sees for the next step. It is all in memory, so it works in an outage and
// makes no hot key in Redis.
type Gate struct {
	scales [law.Priorities]atomic.Uint64 // float64 bits

	mu         sync.Mutex
	budget     lanes
	routes     map[RouteID]*gateRoute
	newcomers  gateRoute               // only its allowance is used
	fairShare  [law.Priorities]float64 // a key that asks for no more is light
	pinned     bool
	routesOnly bool    // only routes that are cut are scaled
	threshold  float64 // of the latency signal
	cost       float64 // of a typical request

	names     routeTable
	usage     keyUsage
	expensive dearKeys
	running   map[string]map[RouteID]int // what each instance has last said is in flight
	seen      law.Sample                 // since the last step
	rates     law.Flows                  // this daemon's own
}

// A gateRoute is one route's part of a Gate.
type gateRoute struct {
	followed bool    // by the law; otherwise the route draws on the allowance of law.Other
	cut      bool    // it is held back, by its limit or at its ceiling
	limited  bool    // it has a limit, not only a ceiling
	typical  float64 // the latency of a request that is no straggler
	lanes    lanes

	age   float64 // seconds
	seen  law.RouteSample
	rates law.Flows // this daemon's own

	recent  float64 // the latency of the last few requests
	variety float64 // the share of those that followed another key's
	lastKey [3]byte
}

// A Claim is one request's call on a budget.
type Claim struct {
	Priority Priority
	Key      uint64 // a hash of whom it is about
	Cost     float64
	Rate     float64 // the key's tightest adaptive limit at scale 1; 0 without one
	Need     float64 // the least scale at which the cost fits the key's limits
	Route    RouteID // as Gate.Route gives it

	class int
	route RouteID // Route, or its twin for a dear key
}

// Tag returns the tag for a claim that has been admitted.
func (c *Claim) Tag() Tag {
	return Tag{c.route, [3]byte{byte(c.Key), byte(c.Key >> 8), byte(c.Key >> 16)}}
}

// Route returns the route of a request, given its method and its path or the route's name.
func (g *Gate) Route(method, path, name []byte) RouteID {
	if len(path)+len(name) == 0 {
		return 0
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.names.find(method, path, name)
}

// Scale returns the factor now in force on the priority's adaptive limits.
func (g *Gate) Scale(p Priority) float64 { return math.Float64frombits(g.scales[p].Load()) }

// Spares reports whether a claim is not to blame for a cut, and so keeps its whole limits. That
// is so for a key within its fair share, and for a route that is well while another is cut.
func (g *Gate) Spares(c *Claim) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, by := g.place(c)
	light := g.usage.weight(c.Key, 1) <= g.fairShare[c.Priority]
	return !g.pinned && (light || g.routesOnly && !by.cut)
}

// Admit takes the claim's cost from the budget, or sheds it.
func (g *Gate) Admit(c *Claim, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	r, by := g.offer(c)
	if !g.budget.hasRoom(c.class, now) || !by.lanes.hasRoom(c.class, now) {
		g.refuse(c, r, law.Flow{Shed: 1})
		return false
	}
	g.take(c, r, by, 1)
	return true
}

// WouldAdmit answers as Admit would, and takes nothing.
func (g *Gate) WouldAdmit(c *Claim, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, by := g.place(c)
	return g.budget.hasRoom(c.class, now) && by.lanes.hasRoom(c.class, now)
}

// Return undoes Admit for a request that was then denied.
func (g *Gate) Return(c *Claim) {
	g.mu.Lock()
	defer g.mu.Unlock()
	r, by := g.route(c.route)
	g.take(c, r, by, -1)
	g.refuse(c, r, law.Flow{Limited: 1})
}

// Limited counts a request that was denied before it came to the gate.
func (g *Gate) Limited(c *Claim) {
	g.mu.Lock()
	defer g.mu.Unlock()
	r, _ := g.offer(c)
	g.refuse(c, r, law.Flow{Limited: 1})
}

// Shed counts a request that was refused for overload, though not by Admit.
func (g *Gate) Shed(c *Claim) {
	g.mu.Lock()
	defer g.mu.Unlock()
	r, _ := g.offer(c)
	g.refuse(c, r, law.Flow{Shed: 1})
}

// route returns the route that counts a request, and the one whose allowance it draws on.
func (g *Gate) route(id RouteID) (r, by *gateRoute) {
	if g.routes == nil {
		g.routes = map[RouteID]*gateRoute{0: {}}
	}
	if r = g.routes[id]; r == nil && len(g.routes) < maxRoutes {
		r = new(gateRoute)
		g.routes[id] = r
	}
	switch {
	case r == nil:
		return g.routes[0], g.routes[0]
	case r.followed:
		return r, r
	case id != 0 && r.age < newcomerAge && g.newcomers.lanes.on:
		return r, &g.newcomers
	}
	return r, g.routes[0]
}

// place gives a claim its lane and its route.
func (g *Gate) place(c *Claim) (r, by *gateRoute) {
	// A new key is light even while the fair share is 0.
	c.class = law.LightClass(law.Priority(c.Priority))
	if g.usage.weight(c.Key, -2*g.cost) > g.fairShare[c.Priority] {
		c.class = law.HeavyClass(law.Priority(c.Priority))
	}
	c.route = c.Route
	if g.expensive.has(c.Tag()) {
		c.route |= dearTwin
	}
	return g.route(c.route)
}

// offer places a claim, and counts its key.
func (g *Gate) offer(c *Claim) (r, by *gateRoute) {
	usage, keys := g.usage.admitted.rate(c.Key), &g.seen.Keys[c.Priority]
	keys.Requests, keys.Usage, keys.Need = keys.Requests+1, keys.Usage+usage, keys.Need+min(1, c.Need)
	if c.Rate > 0 {
		keys.Scale += usage / c.Rate
	}
	return g.place(c)
}

// take admits a claim once, or with -1 takes that back.
func (g *Gate) take(c *Claim, r, by *gateRoute, times float64) {
	g.budget.spend(c.class, times*c.Cost)
	by.lanes.spend(c.class, times)
	g.seen.Counts[c.class].Admitted += times * c.Cost
	r.seen.Counts[c.class].Admitted += times
	g.usage.admitted.add(c.Key, times*c.Cost)
	g.usage.asked.add(c.Key, times*c.Cost)
}

// refuse counts a refusal. Its cost counts for no more than a burst, so that one absurd cost
// cannot outweigh all of the traffic.
func (g *Gate) refuse(c *Claim, r *gateRoute, how law.Flow) {
	cost := min(c.Cost, g.burstCost())
	g.seen.Counts[c.class].Add(how, cost)
	r.seen.Counts[c.class].Add(how, 1)
	g.usage.asked.add(c.Key, cost)
}

// burstCost returns the cost of minBurst typical requests.
func (g *Gate) burstCost() float64 { return minBurst * max(1, g.cost) }
