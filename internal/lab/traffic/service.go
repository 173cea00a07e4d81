// Package traffic offers load to real HTTP services on loopback and measures
// what clients get, for the demo and the tests.
package traffic

import (
	"context"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// A Condition is how a Service behaves for the moment.
type Condition struct {
	Workers int
	Work    time.Duration // how long a request holds a worker
	Spread  float64       // the deviation of that time's logarithm; with 0 it is fixed

	Wait      time.Duration // for a dependency, after the work
	WaitShare float64       // of the requests that wait
	FailShare float64       // of the requests that a bug fails
}

// bugStatus is the status of a request that the bug fails. No proxy sends it, so a test can tell it from a proxy's error.
const bugStatus = http.StatusNotImplemented

// Capacity is the requests a second that can be finished.
func (c Condition) Capacity() float64 { return float64(c.Workers) / c.Work.Seconds() }

// A Service models a service with a database pool: each request needs one
// of a few workers for some time, and waits its turn. It serves /POLICY
// behind the Go middleware, keyed by X-API-Key.
type Service struct {
	URL    string
	server *http.Server

	mu        sync.Mutex
	condition Condition
	freeAt    []time.Time // by worker
}

// StartService serves these policies. Each daemon is asked about a third as many
// requests as the one before.
func StartService(ctx context.Context, c Condition, daemons []*testbed.Daemon, policies ...string) (*Service, error) {
	ln, err := testbed.Listen(ctx)
	if err != nil {
		return nil, err
	}
	s := &Service{URL: "http://" + ln.Addr().String()}
	s.Set(c)
	mux := http.NewServeMux()
	for _, policy := range policies {
		var protected []http.Handler
		for _, d := range daemons {
			protect := client.New(d.URL, client.Options{}).Middleware(client.MiddlewareOptions{
				Policy:  policy,
				Key:     func(r *http.Request) string { return r.Header.Get("X-API-Key") },
				OnError: func(error) {}, // the last report may come after its daemon has stopped
			})
			protected = append(protected, protect(s))
		}
		mux.Handle("/"+policy, unevenly(protected))
	}
	mux.Handle("/", s) // unprotected, for a proxy to guard
	s.server = &http.Server{Handler: mux, ReadHeaderTimeout: testbed.Patience}
	go s.server.Serve(ln) //nolint:errcheck // ends with Close
	return s, nil
}

func unevenly(handlers []http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		i := 0
		for rand.IntN(3) == 0 {
			i = (i + 1) % len(handlers)
		}
		handlers[i].ServeHTTP(w, r)
	})
}

func (s *Service) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	done, c := s.book()
	if rand.Float64() < c.WaitShare {
		done = done.Add(c.Wait)
	}
	time.Sleep(time.Until(done))
	if rand.Float64() < c.FailShare {
		w.WriteHeader(bugStatus)
	}
}

// book reserves the next free worker in advance, so that late timers do not lower the capacity.
func (s *Service) book() (done time.Time, c Condition) {
	s.mu.Lock()
	defer s.mu.Unlock()
	slices.SortFunc(s.freeAt, time.Time.Compare)
	if now := time.Now(); s.freeAt[0].Before(now) {
		s.freeAt[0] = now
	}
	s.freeAt[0] = s.freeAt[0].Add(about(s.condition.Work, s.condition.Spread))
	return s.freeAt[0], s.condition
}

// about returns a log-normal time with this mean.
func about(mean time.Duration, spread float64) time.Duration {
	return time.Duration(float64(mean) * math.Exp(spread*rand.NormFloat64()-spread*spread/2))
}

// Set changes how the service behaves.
func (s *Service) Set(c Condition) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.condition, s.freeAt = c, append(s.freeAt, make([]time.Time, c.Workers)...)[:c.Workers]
}

// Close ends the service.
func (s *Service) Close() { _ = s.server.Close() } // nothing to save
