package law

import "math"

// Two things are asked of a troubled signal: whether its bad requests are still
// there, and whether they are as bad as they were. Both look only at the bad ones,
// so they work alike when those are all of the traffic or a twentieth of it.

// A request counts as slow above barShare of the signal's value, or above the threshold if
// that is lower. For a value near the threshold, this includes most of a queue's requests.
const barShare = 0.7

// bar returns the value above which the window's trouble counts as still there.
func (w window) bar(sig Signal) float64 {
	switch sig.Kind {
	case CPU:
		return (1 - cpuTolerance) * w.value(sig)
	case Memory, Custom:
		return sig.Threshold
	default:
		return min(barShare*w.value(sig), sig.Threshold)
	}
}

// A level is how slow the slow requests are, or the value of any other signal.
type level struct {
	value float64
	noise float64 // its standard error; 0 if unknown
	count float64 // the requests behind it
}

func (w window) level(sig Signal, bar float64) (l level, ok bool) {
	if len(w.Latencies) == 0 {
		l.value, l.count = w.value(sig), w.Requests
		if w.Requests > 0 {
			l.noise = math.Sqrt(max(0, l.value*(1-l.value)) / w.Requests)
		}
		return l, w.seen()
	}
	slow := w.count(bar)
	quartile := func(n float64) float64 { return w.percentile(100 * (1 - slow.share()*(1-n/4))) }
	// A median's standard error is about the range between the quartiles over the root of the count.
	return level{quartile(2), (quartile(3) - quartile(1)) / math.Sqrt(max(slow.bad, 1)), slow.bad}, slow.bad > 0
}

// A trend is how a level has moved from one window to another.
type trend uint8

const (
	flat trend = iota
	fell
	rose
)

const (
	// cpuTolerance is the fall in CPU that shows a cut to trialDepth at work. With
	// less, most of the CPU is not going to the requests that are admitted.
	cpuTolerance = 0.45
	// A stock has moved when it changes by stockTolerance of its band. The margin is not a
	// share of its level, because a large stock drains no faster than a small one.
	stockTolerance = 0.1
	// A move of up to chanceErrors standard errors is put down to chance.
	chanceErrors = 2
)

// compare says how the configured signal has moved. Tolerance is the share of its
// level by which a latency or an error ratio may wander.
func compare(sig Signal, before, after window, tolerance float64) trend {
	bar := before.bar(sig)
	was, _ := before.level(sig, bar)
	is, ok := after.level(sig, bar)
	if !ok {
		return flat
	}
	margin := tolerance * was.value
	switch sig.Kind {
	case CPU:
		margin = cpuTolerance * was.value
	case Memory, Custom:
		margin = stockTolerance * band(sig, setpointShare[sig.Kind]*sig.Threshold)
	case Latency, Errors:
		if after.Requests > 0 { // a few requests are taken to scatter as the earlier ones did
			margin += chanceErrors * was.noise * math.Sqrt(1+was.count/is.count)
		}
	}
	switch {
	case is.value < was.value-margin:
		return fell
	case is.value > was.value+margin:
		return rose
	}
	return flat
}

const (
	// If the trouble persists, its share of bad requests is taken to be shareDoubt of the
	// share measured. The measurement was singled out for being high, so it may overstate.
	shareDoubt = 0.5
	// The trouble has gone when its share of bad requests is down to goneShare of that
	// estimate.
	goneShare = 0.2
	// A reading with no requests to count moves the log odds by levelOdds, or by farOdds if
	// its value is far below the bar.
	levelOdds, farOdds = 1.5, 3.5
)

// persistence returns the log of the odds, given r, that the bad requests of before
// are still there and have not gone. Summed over readings it is Wald's sequential
// test, which decides on as few requests as any test can.
func persistence(o *observation, before window, bar float64, r window) float64 {
	sig := o.configured
	if before.Requests == 0 || r.Requests == 0 {
		switch value := r.value(sig); {
		case value > bar:
			return levelOdds
		case value > barShare*bar:
			return -levelOdds
		}
		return -farOdds
	}
	there := min(max(shareDoubt*before.count(bar).share(), sig.allowance()), shareDoubt)
	gone, c := goneShare*there, r.count(bar)
	if there <= 0 {
		// The 100th percentile allows no bad requests, and a share of 0 has no logarithm.
		there, gone = shareDoubt, goneShare*shareDoubt
	}
	good := c.all - c.bad
	if slow, ok := before.level(sig, bar); ok && sig.Kind == Latency {
		good *= o.steadiness(slow.value)
	}
	return c.bad*math.Log(there/gone) + good*math.Log((1-there)/(1-gone))
}
