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
//
// # Glossary
//
//   - A bid is the budget that one signal asks for. A cut is a bid in force.
//   - An anchor is the measured throughput that a model multiplies to get its bid.
//   - A setpoint is the value, under its threshold, at which a signal is held.
//   - A delay is how long a change of budget takes to show in a reading.
//   - A horizon is the time over which a model closes the gap to the setpoint.
//   - A signal's rest is its value when there is no queue. A reading is clear
//     when it is too near the rest to come from a held queue.
//   - Room is the time that a held signal has spent under its setpoint. The more
//     there is, the faster its bid probes upward.
//   - A window is a run of readings pooled together, and a plateau is a run of
//     windows in which the signal stays high and flat.
//   - A bad request is one that was slow or failed. The allowance is the share
//     of bad requests that a threshold permits.
//   - A trial is a short, deep cut that tests whether cutting helps.
//   - An excuse records that cutting did not help. While it lasts, the signal is
//     judged against a higher threshold, and a ceiling may stand in for its bid.
//   - The usual throughput is the rate admitted while all was well.
//   - A lane is the traffic of one priority's light keys, or of its heavy keys.
//   - A scale is the factor on one priority's adaptive per-key limits.
//   - A beat is a twentieth of the interval, or of the latency threshold if that
//     is longer. A pulse is the counts of the latest beats, in which surges are found.
//   - Format 1 is the stored state of daemons from before surges and trials.
package law
