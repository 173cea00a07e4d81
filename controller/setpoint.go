package controller

// setpoint is where the law steers a signal: under its threshold by a margin
// that suits how much it wanders, yet above the level at which it rests.
func (tr *track) setpoint(sig Signal) float64 {
	share := [...]float64{CPU: 0.95, Memory: 0.95, Latency: 0.55, Errors: 0.5, Custom: 0.6}[sig.Kind]
	return max(share*sig.Threshold, toward(tr.Rest, sig.Threshold, 0.35))
}

// clear reports whether a value is nearer to rest than a held queue would be.
func (tr *track) clear(o observation) bool {
	return o.value < toward(tr.Rest, tr.setpoint(o.sig), 0.75)
}

// watch times how long the signal has had room, and learns where it rests: from
// healthy times, and from its staying between setpoint and threshold while the
// throughput is cut. Otherwise a service that is merely slow would be cut to
// the floor.
func (tr *track) watch(o observation, horizon float64) {
	above := o.value >= tr.setpoint(o.sig)
	switch {
	case above || tr.Bid == 0:
		tr.Room = 0
	case tr.clear(o):
		tr.Room += o.since
	default:
		tr.Room += o.since / 4
	}
	if tr.Stuck += o.since; !above || tr.Overs > 0 || tr.Bid == 0 {
		tr.Stuck, tr.StuckFrom = 0, tr.Anchor
	}
	if tr.Starved += o.since; tr.Bid == 0 || tr.Confirmed || tr.Anchor > o.usual/2 {
		tr.Starved = 0
	}
	if tr.Overs > 0 {
		return
	}
	tr.Mean = toward(tr.Mean, o.value, weight(o.since, horizon))
	switch {
	case tr.Bid == 0:
		tr.Rest = toward(tr.Rest, tr.Mean, weight(o.since, 3*horizon))
	case tr.Starved > 5*horizon: // at a trickle, readings are too noisy to stay stuck
		tr.Rest, tr.Starved = max(tr.Rest, tr.Mean), 0
	case tr.Stuck > 5*horizon && tr.Anchor < 0.975*tr.StuckFrom && !o.guessed:
		tr.Rest, tr.Stuck, tr.StuckFrom = tr.Mean, 0, tr.Anchor
	case tr.Mean < tr.Rest:
		tr.Rest = toward(tr.Rest, tr.Mean, weight(o.since, horizon))
	}
}
