package law

import "cmp"

// A queue is what is known of the queue that a cut's routes wait in.
type queue struct {
	Wait       float64 `json:"wait"`
	Goal       float64 `json:"goal"`       // the wait to hold
	Longest    float64 `json:"longest"`    // the longest wait that a request that ends now can have had
	Unseen     float64 `json:"unseen"`     // the time since a request showed the wait
	Widespread bool    `json:"widespread"` // most of the service's traffic waits

	All     gauge `json:"all"`
	Surging gauge `json:"surging"` // of the routes in a surge
}

// long reports whether the queue is a backlog to drain.
func (q *queue) long(c *routeStep) bool { return q.Wait > max(c.Threshold, 2*q.Goal) }

// A gauge holds weighted sums over the latest requests of some routes.
type gauge struct {
	Count  float64 `json:"count"`
	Weight float64 `json:"weight"`
	Wait   float64 `json:"wait"`
	Goal   float64 `json:"goal"`
}

func (g *gauge) wait() float64 { return max(0, g.Wait/max(g.Weight, negligible)) }
func (g *gauge) goal() float64 { return g.Goal / max(g.Weight, negligible) }

// precision returns the weight of one of the route's requests. A fast, steady route is the best gauge of a
// shared queue, and a slow one's latency is mostly noise.
func (r *Route) precision(c *routeStep) float64 {
	noise := r.deviation() + c.Threshold/4 + r.Cost - r.unqueued(c)
	if r.Baseline.Count == 0 {
		noise += r.Latency()
	}
	return 1 / (noise * noise)
}

func (g *gauge) add(r sampled, c *routeStep) {
	n := r.in.Latency.Count
	w := n * r.precision(c)
	g.Count, g.Weight, g.Wait, g.Goal = g.Count+n, g.Weight+w, g.Wait+w*(r.in.Latency.Mean()-r.unqueued(c)), g.Goal+w*r.margin(c)
}

// follow adds one step's requests. Without any, the gauge keeps its reading.
func (g *gauge) follow(latest gauge, dt float64) {
	if latest.Count > 0 || g.Count > 0.1 {
		k := (1 - Weight(dt, 4*max(dt, g.goal()))) * kept(latest.Count, minSamples)
		*g = gauge{k*g.Count + latest.Count, k*g.Weight + latest.Weight, k*g.Wait + latest.Wait, k*g.Goal + latest.Goal}
	}
}

// measure finds the wait and its goal, and then what each route's requests take apart from that wait.
func (q *cut) measure(c *routeStep, routes []sampled) {
	var all, surging gauge
	var load, squares float64
	q.Unseen += c.dt
	for _, r := range routes {
		load, squares = load+r.Throughput*r.cost(c), squares+r.Throughput*r.cost(c)*r.cost(c)
		if r.in.Latency.Count == 0 {
			continue
		}
		if all.add(r, c); r.surging() {
			surging.add(r, c)
		}
		if r.unqueued(c) < q.Wait+c.Threshold {
			q.Unseen = 0
		}
	}
	q.All.follow(all, c.dt)
	q.Surging.follow(surging, c.dt)
	g := &q.All
	if s := &q.Surging; s.Count >= 2 && s.wait() > 2*max(s.goal(), g.wait()) { // the flood has a queue of its own
		g = s
	}
	if g.Count > 0 || q.Goal == 0 {
		// Few workers with long jobs stay busy only if the queue can hold one more job.
		goal := cmp.Or(g.goal(), minGoal*c.Threshold)
		q.Wait, q.Goal = g.wait(), goal+min(squares/max(load*load, negligible), max(goal, 0.75*c.Threshold))
	}
	if q.Wait = max(q.Wait, c.stalledFor); q.Level == 0 { // the evidence may be requests that have not ended
		q.Wait = max(q.Wait, c.Threshold+c.dt)
	}
	q.Longest = max(q.Wait, q.Longest-c.dt)
	for _, r := range routes {
		if q.Probe == nil {
			r.Cost = max(r.unqueued(c), q.costOf(r, c))
		}
	}
}

// costOf estimates what a route's requests take without the queue. That is how a slow query is found. In a
// surge, a route's own queue would be taken for its cost, so its baseline stands.
func (q *cut) costOf(r sampled, c *routeStep) float64 {
	switch n := r.in.Latency.Count; {
	case r.surging() && r.Baseline.Count > 0:
		return 0
	case n > 0:
		return Toward(r.Cost, r.in.Latency.Mean()-1.3*q.Longest, min(n/(n+3), Weight(c.dt, 0.125)))
	case r.InFlight >= 2 && (!q.long(c) || q.Level == 0):
		return max(r.Cost, r.age(c.dt)-q.Wait-q.Unseen-c.Threshold)
	}
	return r.Cost
}

// cost is Cost, but never 0.
func (r *Route) cost(c *routeStep) float64 { return max(r.Cost, c.Threshold/100) }
