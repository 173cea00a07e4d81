//go:build integration

package e2e

import (
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// goodputSpan is the time over which goodput is judged.
const goodputSpan = 5 * time.Second

// A gauge gives the requests a second that a service could finish over the last goodputSpan.
type gauge func() float64

func steady(capacity float64) gauge { return func() float64 { return capacity } }

// gaugeOf keeps a twin of the service busy, but never overloaded. Whatever slows the machine slows both.
func gaugeOf(t *testing.T, twin string, workers int) gauge {
	var (
		mu       sync.Mutex
		finished []time.Time
		clients  sync.WaitGroup
	)
	t.Cleanup(clients.Wait)
	web := &http.Client{Timeout: testbed.Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 2 * workers}}
	for range 2 * workers {
		clients.Go(func() {
			for {
				r, err := testbed.Fetch(t.Context(), web, http.MethodGet, twin, "")
				if r.Status != http.StatusOK {
					if t.Context().Err() == nil {
						t.Errorf("the twin answered %d, %v", r.Status, err)
					}
					return
				}
				mu.Lock()
				finished = append(finished, time.Now())
				mu.Unlock()
			}
		})
	}
	return func() float64 {
		mu.Lock()
		defer mu.Unlock()
		finished = slices.DeleteFunc(finished, func(at time.Time) bool { return time.Since(at) > goodputSpan })
		return float64(len(finished)) / goodputSpan.Seconds()
	}
}

// flood offers a load until the test ends.
func flood(t *testing.T, stream traffic.Stream) *traffic.Load {
	load := traffic.NewLoad()
	var sending sync.WaitGroup
	sending.Go(func() { load.Offer(t.Context(), stream) })
	t.Cleanup(func() { sending.Wait(); load.Close() })
	return load
}

// awaitGoodput waits for five seconds in which this share of the capacity was answered in time.
func awaitGoodput(t *testing.T, load *traffic.Load, share float64, capacity gauge, deadline time.Duration) {
	t.Helper()
	start := time.Now()
	testkit.Eventually(t, "the overload is under control", func() bool {
		now := time.Now()
		inTime := load.Tally(deadline, traffic.Answered(now.Add(-goodputSpan), now)).InTime
		return now.Sub(start) > 2*goodputSpan && float64(inTime) >= share*capacity()*goodputSpan.Seconds()
	})
}

// holdsAnOverload offers three times the nominal capacity. With -v it prints the manual's figures, which are shares of that.
// It asserts only that control comes, as how soon depends on the machine.
func holdsAnOverload(t *testing.T, url string, nominal float64, capacity gauge, goodput float64) {
	t.Helper()
	const deadline, settle, length = 400 * time.Millisecond, 6 * time.Second, 20 * time.Second
	began := time.Now()
	load := flood(t, traffic.Stream{URL: url, Rate: 3 * nominal})
	testkit.OK(t, testbed.Sleep(t.Context(), length/2))
	defer func() {
		tally := load.Tally(deadline, traffic.Answered(began.Add(settle), began.Add(length)))
		t.Logf("from %v: goodput %.2f, p95 %v", settle, float64(tally.InTime)/(length-settle).Seconds()/nominal, tally.P95)
	}()
	awaitGoodput(t, load, goodput, capacity, deadline)
}
