// Package law decides how much traffic a protected service is given. It reads no clock and does no
// I/O: [Step] turns a state and a sample into the next state.
//
// For a latency signal, the law has two parts, so that doing no harm depends on the first alone.
//
// Is the service overloaded? Each route is compared with its own baseline. Lateness alone proves
// nothing, because a slow dependency looks the same. The evidence is lateness in a surge, or a
// backlog that keeps growing. Until there is evidence, only a generous ceiling refuses anything.
//
//	route.go       a route's rates and latency
//	inflight.go    its requests in flight
//	habits.go      its baseline and its usual traffic
//	evidence.go    the verdict
//	routestate.go  a route's states, and the reasons to change them
//	ceiling.go     the ceiling
//
// Who is cut, and how far? The routes that wait in one queue form a cut. The cut has one level, which
// gives each route a share of the service. Little's law turns that share into a limit:
//
//	share = (usual load + level) ÷ the time that a request takes
//	limit = share × (that time + the goal for the wait)
//	rate  = throughput + (limit − in flight) ÷ horizon
//
// The rate is what the daemons admit until the next step, and the horizon is about two steps.
//
//	cut.go        a cut's life
//	gauge.go      the wait in its queue
//	level.go      the level and the shares
//	probe.go      the probe, which tells a queue from a service that has only become slower
//	allowance.go  the limits and the rates
//	routes.go     one step of all routes
//
// CPU, memory, errors and Prometheus do not count requests in flight. Each of these signals may set a
// budget, which is a cost per second for the whole target (signal.go, budget.go). Each also has its own
// probe, which lifts a budget that does not help (signalprobe.go).
//
// Rates and budgets are split among traffic classes: by priority, and then with light keys before
// heavy ones (flows.go, split.go). The scales on the per-key limits follow what is admitted
// (scales.go).
//
// Times are seconds on the state's own clock. Rates and counts are those of the whole fleet.
package law
