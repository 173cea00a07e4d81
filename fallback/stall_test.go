package fallback

import (
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestAQuotaThatRunsOutInAStallHolds(t *testing.T) {
	const timeout, rate, quota = 300 * time.Millisecond, 300, 400
	for _, stall := range []time.Duration{timeout / 2, timeout * 3 / 2, 700 * time.Millisecond, time.Second, 5 * timeout} {
		t.Run(stall.String(), func(t *testing.T) {
			t.Parallel()
			f, limits := newFleetWithin(t, 3, timeout), limit(buckets.SlidingWindow, quota, year)
			var (
				checks            sync.WaitGroup
				admitted, denials atomic.Int64
				thawed            atomic.Bool
			)
			freezeAt, ticks := quota-int(rate*stall.Seconds()/2), time.Tick(time.Second/rate)
			for i := 0; denials.Load() < rate && i < 60*rate; i++ {
				<-ticks
				if i == freezeAt {
					f.server.Signal(syscall.SIGSTOP)
					time.AfterFunc(stall, func() { f.server.Signal(syscall.SIGCONT); thawed.Store(true) })
				}
				checks.Go(func() {
					if r := f.daemons[i%3].do(buckets.Take, "k", limits, 1, Local); r.Allowed {
						admitted.Add(1)
					} else if r.Source == Redis && thawed.Load() {
						denials.Add(1)
					}
				})
			}
			checks.Wait()
			testkit.Between(t, "admitted", admitted.Load(), quota*0.98, quota*1.02)
		})
	}
}

// Each delay leaves room for a call, but not for a handshake and a call.
func TestASlowLinkIsUsedThoughAHandshakeOutlastsTheTimeout(t *testing.T) {
	for database, delay := range []time.Duration{550 * time.Millisecond, 380 * time.Millisecond} {
		for _, from := range []string{"the start", "a lost connection"} {
			t.Run(fmt.Sprint("database ", database, " from ", from), func(t *testing.T) {
				t.Parallel()
				link := testkit.Proxy(t, testkit.Redis(t))
				if from == "the start" {
					link.Set(testbed.Fault{Delay: delay})
				}
				d, limits := newDaemon(t, fmt.Sprint(link.URL(), "/", database), 1000), limit(buckets.TokenBucket, 1000, year)
				d.run(t)
				if from != "the start" {
					link.Set(testbed.Fault{Delay: delay})
					link.Drop()
				}
				inARow := 0
				testkit.Eventually(t, "Redis answers five checks in a row", func() bool {
					inARow++
					if d.do(buckets.Take, "k", limits, 1, Local).Source != Redis {
						inARow = 0
					}
					return inARow == 5
				})
			})
		}
	}
}
