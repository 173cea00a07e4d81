package engine

import "github.com/adaptived/adaptived/controller"

// RouteStatus is one route of a target, across the fleet.
type RouteStatus struct {
	ID       string                `json:"id"`
	Name     string                `json:"name"`
	State    controller.RouteState `json:"state"`
	Cut      bool                  `json:"cut"`
	InFlight float64               `json:"in_flight"`
	Limit    *float64              `json:"limit"`    // nil while unlimited
	Latency  float64               `json:"latency"`  // the mean, in seconds
	Baseline float64               `json:"baseline"` // the mean without a queue
	Admitted float64               `json:"admitted"` // requests a second
	Shed     float64               `json:"shed"`
}

func routeStatuses(views []controller.RouteView, wholeNames bool) []RouteStatus {
	statuses := make([]RouteStatus, len(views))
	for i, v := range views {
		statuses[i] = RouteStatus{
			ID: v.ID.String(), Name: v.Name, State: v.State, Cut: v.Cut, InFlight: round(v.InFlight), Limit: finite(v.Limit),
			Latency: v.Latency, Baseline: v.Baseline, Admitted: round(v.Admitted), Shed: round(v.Shed),
		}
		if wholeNames {
			statuses[i].Name = v.WholeName
		}
	}
	return statuses
}
