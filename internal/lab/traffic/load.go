package traffic

import (
	"cmp"
	"context"
	"math"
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
	Keys int     // 0 gives each request a new key
	Rate float64 // requests a second

	Clump    int           // how many requests come at once from one key, as for a page; 0 means 1
	Patience time.Duration // how long a client waits for an answer; 0 means 30 s
	Seed     uint64        // the same seed gives the same arrivals; 0 picks a random seed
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

	waiting context.Context // ends when the clients leave
	leave   context.CancelFunc

	mu       sync.Mutex
	outcomes []Outcome // by the time of their answers
}

// NewLoad returns a load that has sent nothing.
func NewLoad() *Load {
	web := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: maxInFlight}}
	waiting, leave := context.WithCancel(context.Background())
	return &Load{web: web, slots: make(chan struct{}, maxInFlight), waiting: waiting, leave: leave}
}

// Offer sends the streams until ctx ends. Their last answers come later.
func (l *Load) Offer(ctx context.Context, streams ...Stream) {
	ctx, cancel := context.WithTimeout(ctx, maxStream)
	defer cancel()
	var sending sync.WaitGroup
	for _, s := range streams {
		sending.Go(func() {
			clump, random := max(1, s.Clump), rand.New(rand.NewPCG(cmp.Or(s.Seed, rand.Uint64()), 0))
			gap := float64(time.Second) * float64(clump) / s.Rate
			for next := time.Now(); testbed.Sleep(ctx, time.Until(next)) == nil; next = next.Add(time.Duration(random.ExpFloat64() * gap)) {
				key := random.IntN(cmp.Or(s.Keys, math.MaxInt))
				for range clump {
					l.slots <- struct{}{}
					go l.send(s, key)
				}
			}
		})
	}
	sending.Wait()
}

func (l *Load) send(s Stream, key int) {
	sent := time.Now()
	ctx, cancel := context.WithTimeout(l.waiting, cmp.Or(s.Patience, 30*time.Second))
	defer cancel()
	r, _ := testbed.Fetch(ctx, l.web, http.MethodGet, s.URL, "", "X-API-Key", s.Name+strconv.Itoa(key))
	l.mu.Lock()
	l.outcomes = append(l.outcomes, Outcome{s.Name, sent, time.Since(sent), r.Status})
	l.mu.Unlock()
	<-l.slots
}

// Close waits for the requests that are still in flight.
func (l *Load) Close() {
	for range maxInFlight {
		l.slots <- struct{}{}
	}
	l.web.CloseIdleConnections()
}

// CloseWithin is like Close, but after the grace the clients that still wait leave.
func (l *Load) CloseWithin(grace time.Duration) {
	defer time.AfterFunc(grace, l.leave).Stop()
	l.Close()
}

// A Tally sums up some outcomes.
type Tally struct {
	Requests, Admitted int
	InTime             int           // answered with success, by the deadline
	P95                time.Duration // of the admitted
}

// Tally sums up the outcomes for which counts returns true.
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
		if o.Status == http.StatusOK && o.Took <= deadline {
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
// stream. An empty name means every stream.
func Sent(stream string, from, to time.Time) func(Outcome) bool {
	return func(o Outcome) bool { return (stream == "" || stream == o.Stream) && within(o.Sent, from, to) }
}

func within(t, from, to time.Time) bool { return !t.Before(from) && t.Before(to) }
