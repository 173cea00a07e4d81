package metrics

import "github.com/adaptived/adaptived/controller"

// Two routes can have the same public name, so a route's ID is a label too.
var (
	routeInFlight = gauge("route_in_flight", "A route's requests in flight, across the fleet.", "target", "route", "route_id")
	routeLimit    = gauge("route_limit", "A route's limit on requests in flight, or else its ceiling; +Inf with neither.", "target", "route", "route_id")
	routeLatency  = gauge("route_latency_seconds", "A route's mean latency; absent until it is known.", "target", "route", "route_id")
	routeBaseline = gauge("route_baseline_seconds", "A route's mean latency without a queue; absent until it is known.", "target", "route", "route_id")
	routeCut      = gauge("route_cut", "1 for the state in which a route is being cut.", "target", "route", "route_id", "state")
)

var cutStates = []controller.RouteState{controller.RouteAtCeiling, controller.RouteProbing, controller.RouteLimited, controller.RouteYielding}

func (s sink) route(target string, r controller.RouteView) {
	id := r.ID.String()
	s.put(routeInFlight, r.InFlight, target, r.Name, id)
	s.put(routeLimit, r.Limit, target, r.Name, id)
	if r.Latency > 0 {
		s.put(routeLatency, r.Latency, target, r.Name, id)
	}
	if r.Baseline > 0 {
		s.put(routeBaseline, r.Baseline, target, r.Name, id)
	}
	for _, state := range cutStates {
		s.put(routeCut, oneIf(r.Cut && r.State == state), target, r.Name, id, string(state))
	}
}
