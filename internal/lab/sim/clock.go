package sim

import (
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

// logNormal returns a log-normal factor with a mean of 1.
func logNormal(random *rand.Rand, sigma float64) float64 {
	return math.Exp(sigma * (random.NormFloat64() - sigma/2))
}

type event struct {
	at float64
	do func()
}

// events is a heap with the earliest first. It does without container/heap, whose interface would
// cost an allocation for each event.
type events []event

func (h *events) add(at float64, do func()) {
	*h = append(*h, event{})
	h.rise(len(*h)-1, event{at, do})
}

// take moves the gap at the top down to a leaf, and fills it with the last event.
func (h *events) take() event {
	first, last, rest := (*h)[0], (*h)[len(*h)-1], (*h)[:len(*h)-1]
	gap := 0
	for child := 1; child < len(rest); child = 2*gap + 1 {
		if child+1 < len(rest) && rest[child+1].at < rest[child].at {
			child++
		}
		rest[gap], gap = rest[child], child
	}
	h.rise(gap, last)
	*h = rest
	return first
}

// rise puts e in the gap, or as far above it as e belongs.
func (h events) rise(gap int, e event) {
	for parent := (gap - 1) / 2; gap > 0 && h[parent].at > e.at; parent = (gap - 1) / 2 {
		h[gap], gap = h[parent], parent
	}
	h[gap] = e
}

func (h events) next() float64 {
	if len(h) == 0 {
		return math.Inf(1)
	}
	return h[0].at
}
