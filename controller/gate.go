package controller

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

const (
	// A budget's bucket holds burstSeconds of its rate, but at least minBurst typical requests, so that a
	// random burst is not shed while there is room.
	burstSeconds, minBurst = 0.1, 16
	// A route's bucket holds at least minRouteBurst requests on each daemon, for the same reason.
	minRouteBurst = 4
	// maxRoutes bounds the routes that a gate counts separately, because a report can name any route.
	maxRoutes = 256
	// A newcomer is a route that is under newcomerAge seconds old and has no report yet. While any route
	// is cut, all newcomers share newcomerRate requests a second. Otherwise a flood could escape its limit
	// by moving from path to path.
	newcomerAge, newcomerRate = 2, 16
)

// A Gate enforces this daemon's part of a target's budget and of each route's allowance. It also counts
// the traffic for the next step. A gate is all in memory, so it works in an outage and makes no hot key in
// Redis.
type Gate struct {
	scales [law.Priorities]atomic.Uint64 // float64 bits

	mu         sync.Mutex
	budget     classBuckets
	routes     map[RouteID]*gateRoute
	newcomers  gateRoute               // only its buckets are used
	fairShare  [law.Priorities]float64 // a key that asks for no more is light
	pinned     bool
	routesOnly bool    // only routes that are cut are scaled
	threshold  float64 // of the latency signal
	cost       float64 // of a typical request

	names     routeTable
	usage     keyUsage
	expensive expensiveKeys
	running   map[string]map[RouteID]int // the requests in flight that each instance last reported
	seen      law.Sample                 // since the last step
	rates     law.Flows                  // this daemon's own
}

// A gateRoute is one route's part of a Gate.
type gateRoute struct {
	followed bool    // the law follows the route; otherwise it uses the allowance of law.Other
	cut      bool    // the route has a limit, or is shedding at its ceiling
	limited  bool    // the route has a limit, not only a ceiling
	typical  float64 // the latency of an ordinary request
	buckets  classBuckets

	age   float64 // seconds
	seen  law.RouteSample
	rates law.Flows // this daemon's own

	recent  float64 // the latency of the last few requests
	variety float64 // the share of those whose key differed from the one before
	lastKey [3]byte
}

// A Claim is one request that asks for a part of a budget.
type Claim struct {
	Priority Priority
	Key      uint64 // a hash of the request's key
	Cost     float64
	Rate     float64 // the key's tightest adaptive limit at scale 1; 0 without one
	Need     float64 // the least scale at which the cost fits the key's limits
	Route    RouteID // from Gate.Route

	class int
	route RouteID // Route, or its twin for an expensive key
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

// Spares reports whether a claim keeps its unscaled limits during a cut. A key within its fair share keeps
// them, and so does a healthy route while only other routes are cut. A pin spares nobody.
func (g *Gate) Spares(c *Claim) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, payer := g.place(c)
	light := g.usage.askedRate(c.Key, 1) <= g.fairShare[c.Priority]
	return !g.pinned && (light || g.routesOnly && !payer.cut)
}

// Admit takes the claim's cost from the budget, or sheds it.
func (g *Gate) Admit(c *Claim, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	r, payer := g.offer(c)
	if !g.budget.hasRoom(c.class, now) || !payer.buckets.hasRoom(c.class, now) {
		g.refuse(c, r, law.Flow{Shed: 1})
		return false
	}
	g.take(c, r, payer, 1)
	return true
}

// WouldAdmit answers as Admit would, and takes nothing.
func (g *Gate) WouldAdmit(c *Claim, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, payer := g.place(c)
	return g.budget.hasRoom(c.class, now) && payer.buckets.hasRoom(c.class, now)
}

// Return undoes Admit for a request that was then denied.
func (g *Gate) Return(c *Claim) {
	g.mu.Lock()
	defer g.mu.Unlock()
	r, payer := g.route(c.route)
	g.take(c, r, payer, -1)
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

// route returns the route that counts a request, and the route whose allowance pays for it.
func (g *Gate) route(id RouteID) (r, payer *gateRoute) {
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
	case id != 0 && r.age < newcomerAge && g.newcomers.buckets.on:
		return r, &g.newcomers
	}
	return r, g.routes[0]
}

// place sets a claim's class and route.
func (g *Gate) place(c *Claim) (r, payer *gateRoute) {
	// Two typical requests are left out, so that a new key is light even while the fair share is 0.
	c.class = law.LightClass(law.Priority(c.Priority))
	if g.usage.askedRate(c.Key, -2*g.cost) > g.fairShare[c.Priority] {
		c.class = law.HeavyClass(law.Priority(c.Priority))
	}
	c.route = c.Route
	if g.expensive.has(c.Tag()) {
		c.route |= twinBit
	}
	return g.route(c.route)
}

// offer places a claim, and adds its key to the sample.
func (g *Gate) offer(c *Claim) (r, payer *gateRoute) {
	usage, keys := g.usage.admitted.rate(c.Key), &g.seen.Keys[c.Priority]
	keys.Requests, keys.Usage, keys.Need = keys.Requests+1, keys.Usage+usage, keys.Need+min(1, c.Need)
	if c.Rate > 0 {
		keys.Scale += usage / c.Rate
	}
	return g.place(c)
}

// take charges a claim if times is 1, and refunds it if times is -1.
func (g *Gate) take(c *Claim, r, payer *gateRoute, times float64) {
	g.budget.spend(c.class, times*c.Cost)
	payer.buckets.spend(c.class, times)
	g.seen.Counts[c.class].Admitted += times * c.Cost
	r.seen.Counts[c.class].Admitted += times
	g.usage.admitted.add(c.Key, times*c.Cost)
	g.usage.asked.add(c.Key, times*c.Cost)
}

// refuse counts a refused request. Its cost is capped at one burst, so that a single huge cost cannot
// outweigh all other traffic.
func (g *Gate) refuse(c *Claim, r *gateRoute, how law.Flow) {
	cost := min(c.Cost, g.burstCost())
	g.seen.Counts[c.class].Add(how, cost)
	r.seen.Counts[c.class].Add(how, 1)
	g.usage.asked.add(c.Key, cost)
}

// burstCost returns the cost of minBurst typical requests.
func (g *Gate) burstCost() float64 { return minBurst * max(1, g.cost) }
