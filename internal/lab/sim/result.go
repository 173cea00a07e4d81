package sim

import (
	"math"
	"slices"
	"time"

	"github.com/adaptived/adaptived/controller"
)

// pointEvery is the step of a Result's series, in seconds.
const pointEvery = 0.5

// A Result is what a run measured.
type Result struct {
	Phases []PhaseResult
	Series []Point
}

// Opening is how much of a phase's start is measured on its own.
const Opening = 10 * time.Second

// A PhaseResult covers a phase from the scenario's Settle on. A request is in time
// if it gets a successful answer within the deadline.
type PhaseResult struct {
	Name     string
	Goodput  float64   // answered in time, as a share of the successful answers possible
	Latency  float64   // seconds, at the target's percentile; NaN if nothing finished
	Errors   float64   // the share of admitted requests that the service refused
	Admitted float64   // the share of all requests
	Served   []float64 // the share of each group's requests that were answered in time

	// The fields below count from the phase's first moment.
	Opening       float64 // the goodput of the phase's Opening
	OpeningServed float64 // the share of the first group's requests in the Opening that were answered in time
	// Good requests were answered in time.
	Offered, Denied, Good []int // by group
}

// A Point is half a second of a run. Rates are requests a second.
type Point struct {
	At, Capacity, Goodput, Latency, Memory float64
	Budget, Scale                          float64
	Phase                                  controller.Phase
	Routes                                 []controller.RouteView
}

// Goal returns the percentile that a run is judged by, its threshold, and the
// deadline for an answer in time: twice the threshold. Without a latency signal
// the threshold is ten times a request's work.
func (s *Scenario) Goal() (percentile, threshold, deadline float64) {
	percentile, threshold = 95, 10*s.Service.Time.Seconds()
	for _, sig := range s.Target.Signals {
		if sig.Kind == controller.Latency {
			threshold = sig.Threshold
			if sig.Percentile > 0 {
				percentile = sig.Percentile
			}
		}
	}
	return percentile, threshold, 2 * threshold
}

// percentile returns the pth percentile, and leaves values sorted.
func percentile(values []float64, p float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	slices.Sort(values)
	return values[max(0, int(math.Ceil(float64(len(values))*p/100))-1)]
}
