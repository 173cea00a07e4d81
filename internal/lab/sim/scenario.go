// Package sim runs the real limiter and controller against a modelled service,
// in virtual time. A run depends on nothing but its scenario.
package sim

import (
	"time"

	"github.com/adaptived/adaptived/internal/config"
)

// A Law is a way to set limits.
type Law string

// The laws. The last two are there for comparison.
const (
	Adaptive Law = "adaptived"
	AIMD     Law = "AIMD"
	Fixed    Law = "fixed limits"
)

// A Scenario is a service, its clients, and what happens to them.
type Scenario struct {
	Target   config.Target
	Policies []config.Policy
	Service  Service
	Groups   []Group
	Phases   []Phase
	Daemons  []float64     // each daemon's share of the traffic; none means one daemon
	Settle   time.Duration // the start of each phase that the settled figures leave out
	// Deadline is the longest that a good answer takes. 0 means twice the threshold, plus twice
	// the phase's wait for a dependency.
	Deadline time.Duration
	Seed     uint64
}

// A Service is workers behind one first-in, first-out queue.
type Service struct {
	Workers int
	Time    time.Duration // the mean of a request's work
	Spread  float64       // the sigma of its log-normal distribution
	// Thrash, if set, removes the queue: all requests run at once and share the workers. With this
	// many more requests than workers, half of the work is wasted.
	Thrash float64
	// FailFast refuses a request when as many are waiting as there are workers.
	FailFast bool
	// MemoryRequests is how many unanswered requests raise memory use from 50% to 100%.
	MemoryRequests float64
	Reporter       Reporter
	// ReportEvery is how often the service reports; 0 means 50 ms.
	ReportEvery time.Duration
	ReportMost  int     // a report with more latencies than this sends a sample; 0 is no bound
	ReportLoss  float64 // the share of reports that never arrive
	Uncounted   bool    // a sample does not say how many requests it stands for
	// Timeout is how long a client waits; 0 is for ever. The service still does the work of a
	// client that has left, unless DropsAbandoned is set and the work has not begun.
	Timeout        time.Duration
	DropsAbandoned bool
}

// A Reporter is what makes a service's checks and reports.
type Reporter uint8

// The reporters.
const (
	Middleware Reporter = iota // sends paths, tags and its requests in flight
	ProxyLog                   // sends paths and tags
	Untagged                   // sends only latencies
)

// Capacity is the requests a second that the service can finish with all its workers.
func (s Service) Capacity() float64 { return float64(s.Workers) / s.Time.Seconds() }

// A Group is clients that behave alike. They arrive as a Poisson process.
type Group struct {
	Name   string
	Policy string
	Keys   int // 0 gives each request a key of its own
	// The group's rate, as a share of the whole capacity, is Steady plus Surge
	// times the phase's load.
	Steady, Surge float64
	Closed        bool // that sum is instead a number of clients, which each wait for one answer before asking again
	Clump         int  // requests that arrive together, as for a page; 0 means 1

	Path    string // after the first slash; a * at its end stands for random text
	Workers int    // a pool of the group's own; 0 shares the service's
	// Work and Wait, if set, give a request's mean work and its mean wait for a dependency,
	// in seconds, at a time in the run.
	Work, Wait func(at float64) float64

	SameKeys   bool  // the group uses the first group's keys
	Unreported bool  // its requests are checked but never reported
	Cost       int64 // 0 means 1
	Retries    int   // after a denial or a failure, 100 ms apart
	Sticky     bool  // all its checks go to the last daemon
	Bypass     bool  // its requests are never checked
}

// A Phase is a stretch of time with one load and capacity.
type Phase struct {
	Name     string
	Length   time.Duration
	Load     float64
	Capacity float64 // the share of the workers that are left
	Slowdown float64 // multiplies the work; 0 means 1

	// Degradations, which no cut helps.
	Wait      time.Duration // for a dependency, which holds no worker
	WaitShare float64       // of the requests; 0 means all
	FailShare float64       // of the requests, which a bug fails after their work
	Neighbour float64       // CPU that something else uses

	Pause      time.Duration // the service stands still for this long,
	PauseEvery time.Duration // this often, or if that is 0, once as the phase begins
	CPU        float64       // CPU use is at least this, whatever is admitted
	Memory     float64       // and so is memory use
	Silent     bool          // no signal arrives
	Dead       int           // this many of the first daemons are gone
	NoRedis    bool          // the daemons cannot reach each other
}

// calm names the phases whose figures are not printed.
const calm = "calm"

// Overload returns the standard phases: calm, load times the capacity, the
// capacity halved, and the capacity restored.
func Overload(load float64, length time.Duration) []Phase {
	return []Phase{
		{Name: calm, Length: length / 2, Load: 0.5, Capacity: 1},
		{Name: "overload", Length: length, Load: load, Capacity: 1},
		{Name: "halved", Length: length, Load: load, Capacity: 0.5},
		{Name: "restored", Length: length, Load: load, Capacity: 1},
	}
}
