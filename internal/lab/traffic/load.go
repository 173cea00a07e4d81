package traffic

import (
	"context"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testbed"
)

const (
	// maxInFlight bounds the load if the service stops answering.
	maxInFlight = 4000
	// maxStream ends a stream whose context does not.
	maxStream = 10 * time.Minute
)

// A Stream is clients that behave alike. They arrive as a Poisson process, and
// do not wait for each other's answers.
type Stream struct {
	Name string // starts each key, which is sent in X-API-Key
	URL  string
	Keys int // 0 gives each request a new one
	Rate float64
}

// An Outcome is what became of one request.
type Outcome struct {
	Stream string
	Sent   time.Time
	Took   time.Duration
	Status int // 0 without an answer
}

// A Load sends streams, and keeps every outcome.
type Load struct {
	web   *http.Client
	slots chan struct{}

	mu       sync.Mutex
	outcomes []Outcome // by the time of their answers
}

// NewLoad returns a load that has sent nothing.
func NewLoad() *Load {
	web := &http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: maxInFlight}}
	return &Load{web: web, slots: make(chan struct{}, maxInFlight)}
}

// Offer sends the streams until ctx ends. Their last answers come later.
func (l *Load) Offer(ctx context.Context, streams ...Stream) {
	ctx, cancel := context.WithTimeout(ctx, maxStream)
	defer cancel()
	var sending sync.WaitGroup
	for _, s := range streams {
		sending.Go(func() {
			gap := float64(time.Second) / s.Rate
			for next := time.Now(); testbed.Sleep(ctx, time.Until(next)) == nil; next = next.Add(time.Duration(rand.ExpFloat64() * gap)) {
				l.slots <- struct{}{}
				go l.send(context.WithoutCancel(ctx), s)
			}
		})
	}
	sending.Wait()
}

func (l *Load) send(ctx context.Context, s Stream) {
	key, sent := rand.Int(), time.Now()
	if s.Keys > 0 {
		key %= s.Keys
	}
	r, _ := testbed.Fetch(ctx, l.web, http.MethodGet, s.URL, "", "X-API-Key", s.Name+strconv.Itoa(key))
	l.mu.Lock()
	l.outcomes = append(l.outcomes, Outcome{s.Name, sent, time.Since(sent), r.Status})
	l.mu.Unlock()
	<-l.slots
}

// Close waits for the answers that are still out.
func (l *Load) Close() {
	for range maxInFlight {
		l.slots <- struct{}{}
	}
	l.web.CloseIdleConnections()
}

// A Tally sums up some outcomes.
type Tally struct {
	Requests, Admitted int
	InTime             int           // answered by the service, by the deadline
	P95                time.Duration // of the admitted
}

// Tally sums up the outcomes that count.
func (l *Load) Tally(deadline time.Duration, counts func(Outcome) bool) (t Tally) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var latencies []time.Duration
	for _, o := range l.outcomes {
		if !counts(o) {
			continue
		}
		t.Requests++
		if o.Status != http.StatusTooManyRequests {
			latencies = append(latencies, o.Took)
		}
		if (o.Status == http.StatusOK || o.Status == bugStatus) && o.Took <= deadline {
			t.InTime++
		}
	}
	t.Admitted = len(latencies)
	if t.Admitted > 0 {
		slices.Sort(latencies)
		t.P95 = latencies[t.Admitted*95/100].Round(time.Millisecond)
	}
	return t
}

// Answered counts the requests that were answered from one time to another.
func Answered(from, to time.Time) func(Outcome) bool {
	return func(o Outcome) bool { return within(o.Sent.Add(o.Took), from, to) }
}

// Sent counts the requests that were sent from one time to another, by the named
// stream or with "" by any.
func Sent(stream string, from, to time.Time) func(Outcome) bool {
	return func(o Outcome) bool { return (stream == "" || stream == o.Stream) && within(o.Sent, from, to) }
}

func within(t, from, to time.Time) bool { return !t.Before(from) && t.Before(to) }
