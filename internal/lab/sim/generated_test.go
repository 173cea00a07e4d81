package sim

import (
	"flag"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

var (
	services  = flag.Int("services", 4, "how many services are generated for each event")
	firstSeed = flag.Uint64("first", 0, "the seed of the first generated service")
	three     = flag.Bool("three", false, "")
	nolim     = flag.Bool("nolim", false, "")
)

// play runs a trial on each generated service, on all cores.
func play(t *testing.T, trial Trial, n int) []Score {
	scores := make([]Score, n)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				trial, err := trial, error(nil)
				trial.Seed = *firstSeed + uint64(i)
				if scores[i], err = trial.Run(t.Context()); err != nil {
					t.Error(err)
				}
			}
		})
	}
	workers.Wait()
	return scores
}

func TestGeneratedServices(t *testing.T) {
	for _, e := range Events {
		t.Run(e.Name, func(t *testing.T) {
			tr := Trial{Event: e}
			if *three {
				tr.Daemons = uneven
			}
			if *services == 1 {
				tr.Seed = *firstSeed
				g := tr.service()
				fmt.Printf("workers %d busy %.1f total %.0f n %d sigma %.2f possible %.2f one %+v\n", g.workers, g.busy, g.total, len(g.endpoints), g.sigma, g.possible, *g.one)
				for i, e := range g.endpoints {
					if i < 4 || e.after.work*e.after.rate > 0.15*float64(g.workers) || e.after.work*float64(e.clump) > 1 {
						fmt.Printf("  %d %.3g -> %.3g x%d\n", i, e.before, e.after, e.clump)
					}
				}
			}
			sc := play(t, tr, *services)
			idx := make([]int, len(sc))
			for i := range idx {
				idx[i] = i
			}
			slices.SortFunc(idx, func(a, b int) int {
				if sc[a].Overall < sc[b].Overall {
					return -1
				}
				return 1
			})
			n := len(sc)
			line := fmt.Sprintf("%-22s %.3f %.3f  worst", e.Name, sc[idx[n/2]].Overall, sc[idx[n/10]].Overall)
			for _, i := range idx[:min(n, 5)] {
				line += fmt.Sprintf(" %d:%.2f", i+int(*firstSeed), sc[i].Overall)
			}
			if !e.Overload {
				line += "  routes"
				for i, s := range sc {
					if s.WorstRoute < 0.9 {
						line += fmt.Sprintf(" %d:%.2f", i+int(*firstSeed), s.WorstRoute)
					}
				}
			} else if *nolim {
				line += "  behind"
				for i, s := range play(t, Trial{Event: e, NoLimiter: true}, n) {
					if s.Overall > sc[i].Overall+0.02 {
						line += fmt.Sprintf(" %d:%.2f", i+int(*firstSeed), s.Overall-sc[i].Overall)
					}
				}
			}
			fmt.Println(line)
		})
	}
}
