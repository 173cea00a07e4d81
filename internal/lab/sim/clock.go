package sim

import (
	"container/heap"
	"math"
	"math/rand/v2"
	"time"
)

// epoch is when every run starts.
var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// A clock runs events in virtual time, which is seconds from the start.
type clock struct {
	now    float64
	random *rand.Rand
	events events
}

func (c *clock) time() time.Time { return epoch.Add(time.Duration(math.Round(c.now * 1e9))) }

func (c *clock) after(seconds float64, do func()) { c.events.add(c.now+seconds, do) }

func (c *clock) every(first, period float64, do func()) {
	c.after(first, func() {
		do()
		c.every(period, period, do)
	})
}

// step runs the next event and reports true, unless there is none before end.
func (c *clock) step(end float64) bool {
	if c.events.next() >= end {
		c.now = end
		return false
	}
	e := c.events.take()
	c.now = e.at
	e.do()
	return true
}

// about returns a log-normal time with this mean and sigma.
func (c *clock) about(mean, sigma float64) float64 {
	return mean * math.Exp(sigma*(c.random.NormFloat64()-sigma/2))
}

type event struct {
	at float64
	do func()
}

// events is a heap with the earliest first.
type events []*event

func (h *events) add(at float64, do func()) { heap.Push(h, &event{at, do}) }
func (h *events) take() *event              { return heap.Pop(h).(*event) }

func (h events) next() float64 {
	if len(h) == 0 {
		return math.Inf(1)
	}
	return h[0].at
}

func (h events) Len() int           { return len(h) }
func (h events) Less(i, j int) bool { return h[i].at < h[j].at }
func (h events) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *events) Push(x any)        { *h = append(*h, x.(*event)) }

func (h *events) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
