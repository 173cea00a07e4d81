package law

import "slices"

// A ledger is the running total of admitted cost at recent instants.
type ledger [][2]float64

const (
	ledgerPoints = 48
	// A ledger reaches back minLedgerSpan seconds, or ledgerThresholds of the latency
	// threshold if that is longer. Then its points are further apart to match.
	minLedgerSpan, ledgerThresholds = 30, 8
	// recentPoints is how many points a threshold's time takes up at most.
	recentPoints = 12
)

// add records cost admitted over the dt seconds up to now. When full it drops
// every other old point: only long latencies look that far back.
func (l ledger) add(now, dt, cost, threshold float64) ledger {
	if len(l) == 0 {
		l = ledger{{now - dt, 0}}
	}
	l = append(l, [2]float64{now, l.total() + cost})
	// Drop a point that is too close to the one before it, but keep the last two, which give
	// the latest rate.
	if n := len(l); n > 4 && l[n-3][0]-l[n-4][0] < threshold/recentPoints {
		l = slices.Delete(l, n-3, n-2)
	}
	if len(l) <= ledgerPoints {
		return l
	}
	kept := l[:0]
	for i, point := range l {
		if i >= ledgerPoints/2 || i%2 == 0 && point[0] > now-max(minLedgerSpan, ledgerThresholds*threshold) {
			kept = append(kept, point)
		}
	}
	return kept
}

func (l ledger) total() float64 { return l[len(l)-1][1] }

// rate returns the cost per second that was admitted between two instants.
func (l ledger) rate(from, to float64) float64 { return max(0, l.at(to)-l.at(from)) / (to - from) }

// at returns the total at an instant. Before the first point, the earliest
// known rate is taken to have held.
func (l ledger) at(when float64) float64 {
	i := len(l) - 1
	for i > 1 && l[i-1][0] > when {
		i--
	}
	a, b := l[i-1], l[i]
	return a[1] + (b[1]-a[1])*(when-a[0])/(b[0]-a[0])
}
