package sim

import (
	"cmp"
	"fmt"
	"math"
	"testing"
	"time"
)

// A scoredCase is a service, its clients, and the lowest score that passes. The score is the good
// answers to requests sent from start on, divided by those requests. If ideal is set, the divisor is
// that many requests a second instead. Clients marked unscored are left out.
type scoredCase struct {
	service     Service
	clients     []clients
	change      Phase // what happens to the service from start on
	ideal, want float64
	start, end  float64       // seconds into the run; 0 means 10 and 60
	threshold   time.Duration // 0 means 250 ms
	deadline    float64       // 0 means 1 s
	hang        time.Duration // the service stands still for this long, up to start
	fleetLoss   float64       // how much less three daemons may score; 0 means 0.05
}

// clients are a group, with its requests a second before and after the scoredCase's start.
type clients struct {
	Group
	before, after float64
	unscored      bool
}

func pool(workers int, work time.Duration) Service {
	return Service{Workers: workers, Time: work, Spread: 0.4}
}

func all(before, after float64) []clients { return []clients{{before: before, after: after}} }

func constant(seconds float64) func(float64) float64 { return func(float64) float64 { return seconds } }

func from(start, before, after float64) func(float64) float64 {
	return func(at float64) float64 {
		if at < start {
			return before
		}
		return after
	}
}

func (s Service) with(change func(*Service)) Service {
	change(&s)
	return s
}

// slowDependency is a service with spare capacity, whose requests wait for a dependency.
func slowDependency(rate, spread, end, want float64, wait func(at float64) float64) scoredCase {
	return scoredCase{
		service: Service{Workers: 12, Time: 30 * ms, Spread: spread}, clients: []clients{{Group: Group{Wait: wait}, before: rate, after: rate}},
		end: end, deadline: 9, want: want,
	}
}

func hotRoute(scored string, ideal, want float64) scoredCase {
	return scoredCase{service: pool(20, 20*ms), ideal: ideal, want: want, clients: []clients{
		{Group{Path: "home"}, 150, 150, scored != "home"},
		{Group{Path: "search", Workers: 2, Work: constant(0.05)}, 15, 120, scored != "search"},
	}}
}

func manyRoutes(n int, before, after float64) (each []clients) {
	for i := range n {
		each = append(each, clients{Group: Group{Path: fmt.Sprint("r", i)}, before: before / float64(n), after: after / float64(n)})
	}
	return each
}

// byAProxyLog reports no requests in flight, and gives up on a request after 5 s.
func byAProxyLog(s *Service) { s.Reporter, s.Timeout = ProxyLog, 5*second }

var (
	sixWorkers = pool(6, 50*ms)
	thrashing  = sixWorkers.with(func(s *Service) { s.Thrash = 60 })
	impatient  = sixWorkers.with(func(s *Service) { s.Timeout = second })
)

var overloads = map[string]scoredCase{
	"threefold":       {service: sixWorkers, clients: all(60, 360), ideal: 120, want: 0.97},
	"tenfold":         {service: pool(12, 30*ms), clients: all(200, 4000), ideal: 400, start: 8, end: 18, deadline: 0.5, want: 0.90},
	"closed-loop":     {service: sixWorkers, clients: []clients{{Group{Closed: true}, 3, 200, false}}, ideal: 120, want: 0.97},
	"thrash":          {service: thrashing, clients: all(60, 360), ideal: 115, want: 0.88},
	"hang":            {service: sixWorkers, clients: all(90, 90), hang: 10 * second, start: 20, end: 50, want: 0.93},
	"slowed-work":     {service: pool(9, 30*ms).with(func(s *Service) { s.Spread = 0.3 }), change: Phase{Slowdown: 15}, clients: all(105, 105), ideal: 20, start: 15, end: 90, deadline: 2, want: 0.80},
	"small-service":   {service: pool(1, 200*ms), clients: all(2, 15), ideal: 5, start: 20, end: 90, threshold: second, deadline: 2, want: 0.85},
	"flood-from-idle": {service: sixWorkers, clients: all(1, 1000), ideal: 120, start: 30, end: 40, want: 0.90, fleetLoss: 0.12},
	"twelve-routes":   {service: sixWorkers, clients: manyRoutes(12, 60, 360), ideal: 120, want: 0.90},
	"slow-then-overload": {
		service: pool(12, 30*ms), clients: []clients{{Group{Wait: from(5, 0, 0.3)}, 150, 1200, false}},
		ideal: 400, start: 30, end: 55, deadline: 1.2, want: 0.90,
	},
	"hundred-routes":            {service: sixWorkers, clients: manyRoutes(100, 60, 360), ideal: 120, want: 0.90},
	"random-paths":              {service: sixWorkers, clients: []clients{{Group{Path: "home"}, 60, 60, false}, {Group{Path: "*"}, 0, 300, false}}, ideal: 120, want: 0.88},
	"clients-that-cancel":       {service: impatient, clients: all(60, 360), ideal: 120, want: 0.90},
	"half-unreported":           {service: sixWorkers, clients: []clients{{before: 30, after: 180}, {Group{Unreported: true}, 30, 180, false}}, ideal: 120, want: 0.90},
	"cancelled-work-is-dropped": {service: impatient.with(func(s *Service) { s.DropsAbandoned = true }), clients: all(60, 360), ideal: 120, want: 0.90},
	"threefold-by-a-proxy-log":  {service: sixWorkers.with(byAProxyLog), clients: all(60, 360), ideal: 120, want: 0.97},
	"thrash-by-a-proxy-log":     {service: thrashing.with(byAProxyLog), clients: all(60, 360), ideal: 115, want: 0.80},
	"behind-a-cache": {
		service: sixWorkers, ideal: 120, want: 0.70,
		clients: []clients{{before: 60, after: 360}, {Group{Workers: 50, Work: constant(0.001)}, 240, 1440, true}},
	},
}

// In these, one route or a few keys cause the overload. Only the other clients are scored, except in hot-route-itself.
var oneCause = map[string]scoredCase{
	"hot-route":        hotRoute("home", 0, 0.98),
	"hot-route-itself": hotRoute("search", 40, 0.90),
	"expensive-route": {service: pool(8, 10*ms), threshold: 500 * ms, deadline: 2, want: 0.88, clients: []clients{
		{Group{Path: "item"}, 150, 150, false}, {Group{Path: "report", Work: constant(0.3)}, 3, 60, true},
	}},
	"slowed-route-shared-pool": {service: pool(12, 20*ms), want: 0.75, clients: []clients{
		{Group{Path: "home"}, 150, 150, false}, {Group{Path: "orders", Work: from(10, 0.02, 1)}, 50, 50, true},
	}},
	"expensive-key": {service: pool(6, 10*ms), want: 0.80, clients: []clients{
		{Group{Keys: 8}, 160, 160, false}, {Group{Keys: 1, Work: constant(0.7)}, 0, 12, true},
	}},
	"heavy-keys": {service: pool(10, 20*ms), threshold: 100 * ms, deadline: 0.2, end: 30, want: 0.90, clients: []clients{
		{Group{Keys: 50}, 100, 100, false}, {Group{Keys: 5}, 100, 1400, true},
	}},
	"hot-route-shared-pool": {service: sixWorkers, want: 0.80, clients: []clients{
		{Group{Path: "home"}, 40, 40, false}, {Group{Path: "search"}, 20, 320, true},
	}},
	"hot-route-beside-a-slow-one": {service: pool(40, 400*ms), deadline: 2, want: 0.98, clients: []clients{
		{Group{Path: "report"}, 20, 20, false}, {Group{Path: "search", Workers: 2, Work: constant(0.05)}, 15, 120, true},
	}},
	"one-key-on-both-routes": {service: pool(20, 20*ms), want: 0.98, clients: []clients{
		{Group{Path: "home", Keys: 1, SameKeys: true}, 150, 150, false},
		{Group{Path: "search", Keys: 1, SameKeys: true, Workers: 2, Work: constant(0.05)}, 15, 120, true},
	}},
}

// In these the service has spare capacity, so no request should be shed.
var noOverload = map[string]scoredCase{
	"surge-within-capacity": {service: pool(150, 30*ms), clients: all(200, 2000), start: 8, end: 16, want: 0.95},
	"page-loads":            {service: pool(8, 30*ms), clients: []clients{{Group{Clump: 30}, 120, 120, false}}, end: 90, deadline: 2, want: 0.97},
	"slow-dependency":       slowDependency(150, 0.4, 70, 0.95, from(10, 0, 0.4)),
	"very-slow-dependency":  slowDependency(150, 0.3, 70, 0.85, from(10, 0, 2)),
	"slow-endpoint": {service: pool(12, 30*ms), end: 70, deadline: 9, want: 0.95, clients: []clients{
		{before: 131, after: 131}, {Group{Wait: constant(1)}, 19, 19, false},
	}},
	// A new route that is this slow looks like a hang, until a probe has found its baseline.
	"a-new-slow-route": {service: pool(12, 30*ms), start: 1, end: 90, deadline: 99, want: 0.40, clients: []clients{
		{Group{Path: "home"}, 100, 100, true}, {Group{Path: "export", Wait: constant(2)}, 20, 20, false},
	}},
	"flapping-dependency":            slowDependency(100, 0.3, 90, 0.95, func(at float64) float64 { return from(10, 0, 0.5)(math.Mod(at, 15)) }),
	"worsening-dependency":           slowDependency(100, 0.3, 90, 0.90, func(at float64) float64 { return max(0.001, (at-10)/40) }),
	"slow-dependency-little-traffic": slowDependency(5, 0.5, 120, 0.95, from(20, 0, 1)).startingAt(20),
	"reports-that-stop":              {service: sixWorkers, clients: all(90, 90), change: Phase{Silent: true}, want: 1},
	"a-caller-that-never-reports": {service: pool(30, 20*ms), want: 0.99, clients: []clients{
		{before: 100, after: 100}, {Group{Unreported: true}, 0, 400, false}, {Group{Path: "jobs", Unreported: true}, 0, 400, false},
	}},
}

func (sc scoredCase) startingAt(start float64) scoredCase {
	sc.start = start
	return sc
}

func seconds(n float64) time.Duration { return time.Duration(n * float64(second)) }

func (sc scoredCase) scenario(t *testing.T) Scenario {
	start, end := seconds(cmp.Or(sc.start, 10)), seconds(cmp.Or(sc.end, 60))
	var groups []Group
	for _, c := range sc.clients {
		g, unit := c.Group, sc.service.Capacity()
		if g.Closed {
			unit = 1
		}
		g.Policy, g.Keys, g.Steady, g.Surge = "normal", cmp.Or(g.Keys, 5000), c.before/unit, (c.after-c.before)/unit
		groups = append(groups, g)
	}
	scored := sc.change
	scored.Length, scored.Load, scored.Capacity = end-start, 1, 1
	s := scenario(t, latency(cmp.Or(sc.threshold, 250*ms).String()), sc.service, groups,
		phases(Phase{Length: start - sc.hang, Capacity: 1}, Phase{Length: sc.hang, Pause: sc.hang, Capacity: 1}, scored))
	s.Deadline = seconds(cmp.Or(sc.deadline, 1))
	return s
}

// score returns the worst score of the seeds.
func (sc scoredCase) score(t *testing.T, changes ...func(*Scenario)) float64 {
	s := sc.scenario(t)
	for _, change := range changes {
		change(&s)
	}
	return worst(t, s, func(r Result) float64 {
		var good, offered int
		for g, c := range sc.clients {
			if p := r.Phases[2]; !c.unscored {
				good, offered = good+p.Good[g], offered+p.Offered[g]
			}
		}
		return float64(good) / cmp.Or(sc.ideal*s.Phases[2].Length.Seconds(), float64(offered))
	})
}

func TestScenarios(t *testing.T) {
	for _, cases := range []map[string]scoredCase{overloads, oneCause, noOverload} {
		for name, sc := range cases {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				one := sc.score(t)
				atLeast(t, "one daemon", one, sc.want)
				atLeast(t, "three daemons", sc.score(t, fleet), min(1, one)-cmp.Or(sc.fleetLoss, 0.05))
			})
		}
	}
}
