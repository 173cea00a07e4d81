package traffic

import (
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestOnlyASuccessIsInTime(t *testing.T) {
	load := Load{outcomes: []Outcome{
		{Status: http.StatusOK}, {Status: http.StatusOK, Took: 2 * time.Second}, {Status: bugStatus}, {Status: http.StatusTooManyRequests}, {},
	}}
	testkit.Equal(t, "in time", load.Tally(time.Second, func(Outcome) bool { return true }).InTime, 1)
}

func TestAProcessorLosesWorkBeyondItsCores(t *testing.T) {
	for requests, want := range map[int]time.Duration{1: time.Second, 2: time.Second, 4: 3 * time.Second, 6: 6 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			p, began := &Processor{Cores: 2, Thrash: 4, Work: time.Second}, time.Now()
			var running sync.WaitGroup
			for range requests {
				running.Go(func() { p.ServeHTTP(nil, nil) })
			}
			running.Wait()
			testkit.Equal(t, "the time taken", time.Since(began).Round(time.Millisecond), want)
		})
	}
}
