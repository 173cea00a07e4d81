// Package law decides how much a protected service is given. It reads no clock
// and does no I/O: [Step] turns a state and a sample into the next state.
//
// The law has two halves. In the first, each signal may bid a budget, the cost
// per second that the whole fleet admits, and the tightest bid wins (budget.go).
// In the second, the budget is shared out by priority (shares.go), and per-key
// limits are scaled to fit (scales.go).
//
// Every signal goes through the same stages, which track.go draws. What differs
// by kind is its model, which says how much to bid: queue.go, cpu.go,
// failures.go and stock.go. Three questions move a signal between stages:
//
//   - Is this an overload? Usually that takes a run of readings (alarm.go), but
//     a surge is believed between two steps (surge.go) and drained (drain.go).
//   - Is the cut helping? A signal that stays put (plateau.go) is given a cut that
//     no queue could outlast (trial.go).
//   - If not, what is the signal judged by now? Its excuse says (excuse.go).
//
// Times are seconds on the state's own clock, and rates are cost per second
// across the fleet.
package law
