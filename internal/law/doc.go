// Package law decides how much traffic a protected service is given. It reads no clock and does no
// I/O: [Step] turns a state and a sample into the next state.
//
// For a latency signal, the law limits each route's requests in flight by Little's law:
//
//	goal  = the route's baseline, plus a short wait
//	limit = throughput × goal
//	rate  = throughput + (limit − in flight) ÷ horizon
//
// A route's baseline is its mean latency without a queue. The rate is what the daemons admit until
// the next step, and the horizon is about two steps. A route is in one of three states:
//
//	         slow, in a surge
//	ceiling ───────────────────▶ limit ──▶ ceiling, once nothing has been shed for a while
//	   │                         ▲   │
//	   │ slow, at the            │   │ still slow
//	   ▼ usual traffic           │   │
//	 probe ──────────────────────┘   │
//	   ▲─────────────────────────────┘
//
// The ceiling is generous, and stops only a flood or a hang. A probe admits less until any queue
// has drained, and takes the remaining latency as the baseline. So a route that is slow for a
// reason other than load is cut for one probe, and is then left alone.
//
//	route.go      throughput and latency
//	inflight.go   the count of requests in flight
//	baseline.go   the baseline and the goal
//	slow.go       when a route counts as slow or degraded
//	limit.go      the ceiling and the limit
//	probe.go      the probe
//	allowance.go  the rate
//	routes.go     all routes together, since they may share a queue
//
// CPU, memory, errors, HTTP probes and Prometheus do not count requests in flight. Each of these
// signals may set a budget, which is a cost per second for the whole target (signal.go, budget.go).
// Each also has its own probe, which lifts a budget that does not help (signalprobe.go).
//
// Rates and budgets are split among traffic classes: by priority, and then with light keys before
// heavy ones (flows.go, split.go). The scales on the per-key limits follow what is admitted
// (scales.go). To cut a route or a target is to hold its traffic back with a limit or a budget.
//
// Times are seconds on the state's own clock. Rates and counts are those of the whole fleet.
package law
