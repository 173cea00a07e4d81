package law

// failures is the model of errors, for a service that refuses what it cannot do:
// its successes are its capacity, and the bid is that plus the errors that the
// setpoint allows.
type failures struct{ anchor }

// failureDelays is the horizon, in feedback delays: refusals follow the rate at once.
const failureDelays = 2

func (*failures) horizon(o *observation) float64 { return failureDelays * o.delay() }

func (f *failures) bid(o *observation, g goal) float64 {
	if o.first {
		f.Anchor = o.admitted()
	}
	horizon := f.horizon(o)
	k := Weight(o.since, horizon)
	f.Anchor = Toward(f.Anchor, o.admitted()*max(0, 1-o.value), k)
	return f.Anchor * g.factor(g.setpoint/(1-g.setpoint), horizon, k)
}
