package law

// A releasedRoute is a route as the third release stored it.
type releasedRoute struct {
	Name       string    `json:"name"`
	Age        float64   `json:"age"`
	Rates      Flows     `json:"rates"`
	Throughput float64   `json:"throughput"`
	Usual      float64   `json:"usual"`
	Latency    float64   `json:"latency"`
	Spread     float64   `json:"spread"`
	Baseline   float64   `json:"baseline"`
	InFlight   float64   `json:"in_flight"`
	Admitted   []float64 `json:"admitted"`
	Gap        float64   `json:"gap"`
	Limit      float64   `json:"limit"`
	Degraded   bool      `json:"degraded"`
	Allowance  Allowance `json:"allowance"`
}

// adopt takes over the third release's routes. Those that had a limit form one cut.
func (s *State) adopt(released map[RouteID]*releasedRoute) {
	for id, old := range released {
		if old == nil {
			continue
		}
		latencies := func(mean float64) Latencies {
			return Latencies{1, mean, mean * mean * (1 + old.Spread)}.times(minSamples)
		}
		r := &Route{
			Name: old.Name, State: OnTime, Rates: old.Rates, Throughput: old.Throughput, Recent: latencies(old.Latency), Cost: old.Baseline,
			flight:    flight{InFlight: old.InFlight, Admitted: old.Admitted[:min(len(old.Admitted), maxHistory)], Gap: old.Gap},
			Habits:    Habits{Baseline: latencies(old.Baseline), Settled: old.Age, Usual: old.Usual, UsualLoad: old.Usual * old.Baseline},
			Allowance: old.Allowance,
		}
		if old.Degraded { // its normal latency was not stored
			r.Normal = negligible
		}
		if old.Limit > 0 {
			r.State, r.CutID, s.LastCut, s.Cuts = Held, 1, 1, []*cut{{ID: 1, NeededFor: 1}}
		}
		if s.Routes == nil {
			s.Routes = RouteStates{}
		}
		s.Routes[id], s.ByRoutes = r, true
	}
}
