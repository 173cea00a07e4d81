package traffic

import (
	"cmp"
	"net/http"
	"slices"
	"sync"
	"time"
)

// A Processor stands for a service that thrashes: all requests share its cores, and the more of
// them run, the more of its work is lost. It computes nothing, and late timers do not slow it.
type Processor struct {
	Cores  int
	Thrash int           // with this many more requests than cores, half of the work is lost
	Work   time.Duration // the mean for a request that has a core to itself
	Spread float64       // as in a Condition

	mu       sync.Mutex
	jobs     []job         // the first to end comes first
	progress time.Duration // the work that a request would have received had it run from the start
	at       time.Time     // when progress was last updated
	timer    *time.Timer
}

type job struct {
	endsAt time.Duration // the progress at which the job ends
	done   chan struct{}
}

// ServeHTTP finishes the work even if the client leaves.
func (p *Processor) ServeHTTP(http.ResponseWriter, *http.Request) { <-p.start() }

func (p *Processor) start() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.advance()
	j := job{p.progress + about(p.Work, p.Spread), make(chan struct{})}
	i, _ := slices.BinarySearchFunc(p.jobs, j, func(a, b job) int { return cmp.Compare(a.endsAt, b.endsAt) })
	p.jobs = slices.Insert(p.jobs, i, j)
	p.advance()
	return j.done
}

// advance ends the jobs that are due, and sets the timer for the next.
func (p *Processor) advance() {
	now := time.Now()
	for len(p.jobs) > 0 {
		n, cores, next := float64(len(p.jobs)), float64(p.Cores), p.jobs[0]
		speed := min(1, cores/n) / (1 + max(0, n-cores)/float64(p.Thrash))
		due := p.at.Add(time.Duration(float64(next.endsAt-p.progress) / speed))
		if due.After(now) {
			p.progress += time.Duration(speed * float64(now.Sub(p.at)))
			p.wakeIn(due.Sub(now))
			break
		}
		close(next.done)
		p.jobs, p.progress, p.at = p.jobs[1:], next.endsAt, due
	}
	p.at = now
}

func (p *Processor) wakeIn(d time.Duration) {
	if p.timer != nil {
		p.timer.Stop()
	}
	p.timer = time.AfterFunc(d, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.advance()
	})
}

// Close ends every request at once, as a thrashing processor would take hours over them.
func (p *Processor) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, j := range p.jobs {
		close(j.done)
	}
	p.jobs = nil
}
