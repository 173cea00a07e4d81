package chaos

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/adaptived/adaptived/fallback"
)

// The promises.
const (
	maxOverhead = 25 * time.Millisecond // over redis.timeout
	maxRecovery = 2 * time.Second
	tolerance   = 0.02 // or one request for each daemon, as shares are rounded
)

// allowed returns the most that a key may have been admitted in the trial, before
// the tolerance is added. It is +Inf for a policy that promises no bound.
func (t *trial) allowed(k *key) float64 {
	bound, span, daemons := math.Inf(1), t.ended.Sub(t.began), float64(t.fleet.Daemons)
	if k.policy.Shadow || k.policy.OnOutage == fallback.Allow {
		return bound
	}
	for _, l := range k.policy.Limits {
		capacity := float64(l.Capacity)
		if !t.harmless {
			capacity = max(capacity, daemons) // each daemon's share is at least one request
		}
		switch {
		case l.Algorithm.IsBucket():
			bound = min(bound, capacity+l.Rate()*span.Seconds())
		case isQuota(k.policy):
			bound = capacity
		default:
			period := l.Period.Microseconds()
			bound = min(bound, capacity*float64(t.ended.UnixMicro()/period-t.began.UnixMicro()/period+1))
		}
	}
	left := bound - float64(k.early)
	switch {
	case t.harmless:
	case !t.fleet.Config.Fallback.Split:
		bound += left * (daemons - 1)
	case t.oneDaemon: // the others go on using all of what is left
		bound += left / daemons
	}
	if t.forgets {
		bound += float64(k.early)
	}
	return math.Floor(bound)
}

// delayed returns how many of a key's checks the machine may have delayed on their way to Redis,
// if the fault drops such calls. A daemon cannot know whether Redis charged them.
func (t *trial) delayed(k *key) float64 {
	if !t.drops {
		return 0
	}
	return math.Floor(float64(k.rate()) * t.machine.Seconds())
}

// slowest returns the longest time from start to one of the instants, and how
// many of them are set.
func slowest(start time.Time, instants []time.Time) (longest time.Duration, count int) {
	for _, at := range instants {
		if !at.IsZero() {
			longest, count = max(longest, at.Sub(start)), count+1
		}
	}
	return longest.Round(time.Millisecond), count
}

// broken lists the promises that the trial broke.
func (t *trial) broken() (promises []string) {
	breaks := func(format string, args ...any) { promises = append(promises, fmt.Sprintf(format, args...)) }
	o := t.fleet.Options
	if t.errors > 0 {
		breaks("%d checks got neither 200 nor 429", t.errors)
	}
	slack := o.Slack + delaysPerCheck*t.machine.Round(time.Millisecond)
	if limit := o.Config.Redis.Timeout + maxOverhead + slack; t.worst > limit {
		breaks("a check took %v, more than %v", t.worst.Round(time.Millisecond), limit)
	}
	if _, fell := slowest(t.broke, t.fell); fell == 0 && !t.harmless && !t.mild && t.length() >= 2*o.Config.Redis.Timeout {
		breaks("no daemon fell back, so the fault proved nothing")
	}
	if took, recovered := slowest(t.repaired, t.recovered); recovered < o.Daemons {
		breaks("a daemon did not return to Redis")
	} else if took > maxRecovery+slack {
		breaks("recovery took %v, more than %v", took, maxRecovery+slack)
	}
	if t.places.most > t.mostInFlight() {
		breaks("%d requests were in flight, more than %d", t.places.most, t.mostInFlight())
	}
	if t.places.lost && !t.forgets {
		breaks("a lease that was renewed throughout lost its place")
	}
	if t.places.stuck > 0 {
		breaks("%d places in flight did not come free", t.places.stuck)
	}
	for _, k := range t.keys {
		admitted, allowed := float64(k.admitted), t.allowed(k)
		margin := func(n float64) float64 { return max(math.Ceil(n*tolerance), float64(o.Daemons)) }
		if admitted > allowed+margin(allowed)+t.delayed(k) {
			breaks("%s admitted %d, more than 2%% over %.0f", k.policy.Name, k.admitted, allowed)
		}
		if quota := float64(k.policy.Limits[0].Capacity); isQuota(k.policy) && admitted < quota-margin(quota) {
			breaks("%s admitted %d, more than 2%% under %.0f", k.policy.Name, k.admitted, quota)
		}
	}
	return promises
}

func report(out io.Writer, trials []*trial) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\nfault\tchecks\terrors\tworst latency\tmachine's delay\tfell back in\trecovered in\tpromises")
	var failures []error
	for _, t := range trials {
		verdict, fellIn, recoveredIn := "kept", "-", "-"
		for _, promise := range t.broken() {
			verdict, failures = "BROKEN", append(failures, fmt.Errorf("%s: %s", t.name, promise))
		}
		if took, fell := slowest(t.broke, t.fell); fell > 0 {
			back, _ := slowest(t.repaired, t.recovered)
			fellIn, recoveredIn = took.String(), back.String()
		}
		fmt.Fprintf(w, "%s\t%d\t%d\t%v\t%v\t%s\t%s\t%s\n", t.name, t.checks, t.errors, t.worst.Round(time.Millisecond), t.machine.Round(time.Millisecond), fellIn, recoveredIn, verdict)
	}
	printAdmitted(w, trials)
	fmt.Fprintln(w, "Each column is one key. Daily quota A runs out during the fault, and B after it.")
	fmt.Fprintf(w, "The first column's key may have %d requests in flight. That column shows the most that ran at once.\n", trials[0].fleet.places())
	fmt.Fprintln(w, "A key may be over by 2%, or by one request for each daemon.")
	if err := w.Flush(); err != nil || len(failures) > 0 {
		return errors.Join(append(failures, err)...)
	}
	fmt.Fprintln(out, "\nEvery promise was kept.")
	return nil
}

func printAdmitted(w io.Writer, trials []*trial) {
	shown := func(t *trial) []*key {
		return slices.DeleteFunc(slices.Clone(t.keys), func(k *key) bool { return k.policy.Name == sourcePolicy.Name })
	}
	fmt.Fprint(w, "\nadmitted/allowed\t", placesPolicy)
	for _, k := range shown(trials[0]) {
		fmt.Fprintf(w, "\t%s", k.policy.Name)
	}
	for _, t := range trials {
		fmt.Fprintf(w, "\n%s\t%d/%d", t.name, t.places.most, t.mostInFlight())
		for _, k := range shown(t) {
			allowed := "any"
			if n := t.allowed(k); !math.IsInf(n, 1) {
				allowed = fmt.Sprintf("%.0f", n)
			}
			fmt.Fprintf(w, "\t%d/%s", k.admitted, allowed)
		}
	}
	fmt.Fprintln(w)
}
