package main

import (
	"context"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/testbed"
)

// A service stands for one in front of a database pool: each request needs one
// of a few workers for a fixed time, and waits its turn.
type service struct {
	url    string
	server *http.Server

	mu     sync.Mutex
	freeAt []time.Time // by worker
}

func startService(ctx context.Context, daemons []*testbed.Daemon) (*service, error) {
	ln, err := testbed.Listen(ctx)
	if err != nil {
		return nil, err
	}
	s := &service{url: "http://" + ln.Addr().String()}
	mux := http.NewServeMux()
	for _, policy := range []string{"default", "paid", "free"} {
		var protected []http.Handler
		for _, d := range daemons {
			protect := client.New(d.URL, client.Options{}).Middleware(client.MiddlewareOptions{
				Policy: policy,
				Key:    func(r *http.Request) string { return r.Header.Get("X-API-Key") },
			})
			protected = append(protected, protect(http.HandlerFunc(s.work)))
		}
		mux.Handle("/"+policy, unevenly(protected))
	}
	s.server = &http.Server{Handler: mux, ReadHeaderTimeout: testbed.Patience}
	go s.server.Serve(ln) //nolint:errcheck // ends with close
	return s, nil
}

// unevenly gives each handler a third as many requests as the one before.
func unevenly(handlers []http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		i := 0
		for rand.IntN(3) == 0 {
			i = (i + 1) % len(handlers)
		}
		handlers[i].ServeHTTP(w, r)
	})
}

// work books the next free worker, so late timers do not lower the capacity.
func (s *service) work(http.ResponseWriter, *http.Request) {
	s.mu.Lock()
	slices.SortFunc(s.freeAt, time.Time.Compare)
	if now := time.Now(); s.freeAt[0].Before(now) {
		s.freeAt[0] = now
	}
	s.freeAt[0] = s.freeAt[0].Add(workTime)
	done := s.freeAt[0]
	s.mu.Unlock()
	time.Sleep(time.Until(done))
}

func (s *service) setWorkers(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.freeAt = append(s.freeAt, make([]time.Time, n)...)[:n]
}

func (s *service) close() { _ = s.server.Close() } // nothing to save
