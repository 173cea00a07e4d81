package controller

import (
	"cmp"
	"slices"

	"github.com/adaptived/adaptived/internal/law"
)

// A RouteState says what is being done about a route, and why.
type RouteState string

// The states. A route is cut in RouteAtCeiling and in all later states.
const (
	RouteHealthy   RouteState = "healthy"
	RouteDegraded  RouteState = "degraded"   // slow, and load is not the cause
	RouteAtCeiling RouteState = "at_ceiling" // far more is in flight than usual
	RouteProbing   RouteState = "probing"    // slow, and admitting less for a moment to measure its baseline
	RouteLimited   RouteState = "limited"    // more requests would only queue
	RouteYielding  RouteState = "yielding"   // another route may be queueing behind this one
)

// A RouteView is one route's part of a View, across the fleet. Rates are requests a second.
type RouteView struct {
	ID RouteID
	// Name shows only the first segment of a route that was learnt from paths, because a path can hold a
	// secret. WholeName shows all that this daemon knows, and is only for an administrator.
	Name, WholeName string
	State           RouteState
	Cut             bool // on an observed target, the route would be cut

	InFlight          float64
	Limit             float64 // its limit, or else its ceiling; +Inf if it has neither
	Latency, Baseline float64 // means, in seconds
	Admitted, Shed    float64
}

func routeViews(s *law.State) []RouteView {
	views := make([]RouteView, 0, len(s.Routes))
	for id, r := range s.Routes {
		views = append(views, RouteView{
			ID: RouteID(id), Name: cmp.Or(r.Name, RouteID(id).String()), State: stateOf(r), Cut: r.Cut(),
			InFlight: r.Expected(), Limit: unlimitedAsInf(r.Allowance.Limit), Latency: r.Latency, Baseline: r.Baseline,
			Admitted: r.Rates.Total().Admitted, Shed: r.Rates.Total().Shed,
		})
	}
	slices.SortFunc(views, func(a, b RouteView) int {
		if a.Cut && !b.Cut {
			return -1
		} else if b.Cut && !a.Cut {
			return 1
		}
		return cmp.Or(cmp.Compare(b.Admitted+b.Shed, a.Admitted+a.Shed), cmp.Compare(a.ID, b.ID))
	})
	return views
}

func stateOf(r *law.Route) RouteState {
	switch {
	case r.Probing():
		return RouteProbing
	case r.Yields:
		return RouteYielding
	case r.Limit > 0:
		return RouteLimited
	case r.Cut():
		return RouteAtCeiling
	case r.Degraded:
		return RouteDegraded
	}
	return RouteHealthy
}
