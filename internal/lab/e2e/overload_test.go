//go:build integration

package e2e

import (
	"math"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// A gauge returns how many requests a service could finish between two times, if the machine was stalled for a part of that time.
type gauge func(from, to time.Time, stalled time.Duration) float64

func steady(capacity float64) gauge {
	return func(from, to time.Time, stalled time.Duration) float64 {
		return capacity * (to.Sub(from) - stalled).Seconds()
	}
}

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
	return func(from, to time.Time, _ time.Duration) float64 {
		mu.Lock()
		defer mu.Unlock()
		first, _ := slices.BinarySearchFunc(finished, from, time.Time.Compare)
		last, _ := slices.BinarySearchFunc(finished, to, time.Time.Compare)
		return float64(last - first)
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

// sleepCountingStalls sleeps, and returns for how much of that time the machine stood still.
func sleepCountingStalls(t *testing.T, length time.Duration) (stalled time.Duration) {
	const tick, stall = 10 * time.Millisecond, 100 * time.Millisecond
	for end := time.Now().Add(length); time.Now().Before(end); {
		before := time.Now()
		testkit.OK(t, testbed.Sleep(t.Context(), tick))
		if took := time.Since(before); took > stall {
			stalled += took
		}
	}
	return stalled
}

// holdsGoodput lets a new flood settle, and checks that in the span after that, the given share
// of the capacity is answered in time. It returns the span's tally.
func holdsGoodput(t *testing.T, load *traffic.Load, share float64, capacity gauge, deadline, span time.Duration) traffic.Tally {
	t.Helper()
	const settle = 6 * time.Second
	testkit.OK(t, testbed.Sleep(t.Context(), settle))
	from := time.Now()
	stalled := sleepCountingStalls(t, span)
	to := time.Now()
	tally := load.Tally(deadline, traffic.Answered(from, to))
	goodput := float64(tally.InTime) / capacity(from, to, stalled)
	t.Logf("for %v from %v, with stalls of %v: %.2f of what was possible", span, settle, stalled, goodput)
	testkit.Between(t, "goodput", goodput, share, math.MaxFloat64)
	return tally
}

// awaitGoodput is holdsGoodput over ten seconds.
func awaitGoodput(t *testing.T, load *traffic.Load, share float64, capacity gauge, deadline time.Duration) {
	t.Helper()
	holdsGoodput(t, load, share, capacity, deadline, 10*time.Second)
}

// holdsAnOverload offers three times the nominal capacity. With -v it prints the manual's figures, which are shares of that.
func holdsAnOverload(t *testing.T, url string, nominal float64, capacity gauge, goodput float64) {
	t.Helper()
	const deadline, span = 400 * time.Millisecond, 14 * time.Second
	tally := holdsGoodput(t, flood(t, traffic.Stream{URL: url, Rate: 3 * nominal}), goodput, capacity, deadline, span)
	t.Logf("goodput %.2f, p95 %v", float64(tally.InTime)/span.Seconds()/nominal, tally.P95)
}
