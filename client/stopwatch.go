package client

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

// A stopwatch times a request, without the time spent waiting for its client. It has a lock because a
// proxy reads the body on one goroutine while it answers on another.
type stopwatch struct {
	mu       sync.Mutex
	total    time.Duration
	since    time.Time // when it last started to run
	waiting  int       // reads and writes in progress
	ioFailed bool      // a read or write has failed, which is blamed on the client
}

func (s *stopwatch) pause() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting++
	if s.waiting == 1 {
		s.total += time.Since(s.since)
	}
}

func (s *stopwatch) resume(failed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting, s.since, s.ioFailed = s.waiting-1, time.Now(), s.ioFailed || failed
}

func (s *stopwatch) read() (took time.Duration, clientFailed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting > 0 {
		return s.total, s.ioFailed
	}
	return s.total + time.Since(s.since), s.ioFailed
}

// A timedBody stops the watch while it waits for the client.
type timedBody struct {
	io.ReadCloser
	watch *stopwatch
}

func (b timedBody) Read(p []byte) (n int, err error) {
	b.watch.pause()
	defer func() {
		b.watch.resume(err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, http.ErrBodyReadAfterClose))
	}()
	return b.ReadCloser.Read(p)
}

// Close waits for the client too, as it reads what is left.
func (b timedBody) Close() error {
	b.watch.pause()
	defer b.watch.resume(false)
	return b.ReadCloser.Close()
}
