// Package law decides how much a protected service is given. It reads no clock and does no I/O:
// [Step] turns a state and a sample into the next state.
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
// has drained, and takes the latency that is left as the baseline. So a route that is slow for
// another reason than load pays for one probe, and is then left alone.
//
//	route.go      what is measured: throughput and latency
//	inflight.go   how many requests are in flight
//	baseline.go   the baseline and the goal
//	limit.go      the ceiling and the limit
//	allowance.go  the rate
//	probe.go      when a route is slow, and the probe
//	routes.go     the routes together, which may share a queue
//
// CPU, memory, errors, HTTP probes and Prometheus count no requests. Each may set a budget, a cost
// per second for the whole target (signal.go, budget.go), and has a probe of its own to undo a
// useless one (signalprobe.go).
//
// Rates and budgets are split by priority, with light keys before heavy ones (lanes.go). The
// scales on the per-key limits then follow what is admitted (scales.go).
//
// Times are seconds on the state's own clock. Rates and counts are those of the whole fleet.
package law
