package controller

import (
	"cmp"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// A lane's bucket holds this much of its rate, but at least minBurst requests,
// so that chance bunching in a lane with room is not shed.
const (
	burstSeconds = 0.1
	minBurst     = 16
)

// costWeight makes the typical cost that of the last twenty requests or so.
const costWeight = 0.05

// A Gate enforces this daemon's part of a target's budget, and counts what it
// sees for the next step. It is all in memory, so it works in an outage and
// makes no hot key in Redis.
type Gate struct {
	scales [law.Priorities]atomic.Uint64 // float64 bits

	mu         sync.Mutex
	limited    bool
	buckets    [law.Lanes]laneBucket
	heavyAbove [law.Priorities]float64
	cost       float64 // of a typical request
	usage      sketch
	seen       law.Sample

	pulse      law.Pulse
	beat, skew time.Duration // the length of a beat, and the board's clock less this one
}

// A laneBucket is shared by its lane and those before it.
type laneBucket struct {
	rate   float64
	tokens float64 // may go below zero, so a large cost waits no longer than a small one
	at     time.Time
}

func (b *laneBucket) depth(cost float64) float64 {
	return max(b.rate*burstSeconds, minBurst*max(1, cost))
}

func (b *laneBucket) settle(now time.Time, cost float64) {
	if elapsed := now.Sub(b.at); elapsed > 0 {
		b.tokens, b.at = min(b.depth(cost), b.tokens+b.rate*elapsed.Seconds()), now
	}
}

// A Claim is one request's call on a budget.
type Claim struct {
	Priority Priority
	Key      uint64 // a hash of whom it is about
	Cost     float64
	Rate     float64 // the key's tightest adaptive limit at scale 1; 0 without one
	Need     float64 // the least scale at which the cost fits the key's limits

	lane int
	beat int64
}

// Scale returns the factor now in force on the priority's adaptive limits.
func (g *Gate) Scale(p Priority) float64 { return math.Float64frombits(g.scales[p].Load()) }

// Admit takes the claim's cost from the budget, or sheds it.
func (g *Gate) Admit(c *Claim, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.offer(c)
	count := &g.seen.Counts[c.lane]
	if !g.hasRoom(c.lane, now) {
		count.Shed += c.Cost
		return false
	}
	g.spend(c.lane, c.Cost, now)
	count.Admitted += c.Cost
	c.beat = g.beatAt(now)
	g.pulse.Add(law.Beat{Number: c.beat, Admitted: c.Cost})
	g.usage.add(c.Key, c.Cost)
	return true
}

// WouldAdmit answers as Admit would, and takes nothing.
func (g *Gate) WouldAdmit(c *Claim, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.hasRoom(g.lane(c, g.usage.rate(c.Key)), now)
}

// Return undoes Admit for a request that was then denied.
func (g *Gate) Return(c *Claim) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for i := c.lane; i < law.Lanes; i++ {
		g.buckets[i].tokens += c.Cost
	}
	g.seen.Counts[c.lane].Admitted -= c.Cost
	g.seen.Counts[c.lane].Limited += c.Cost
	g.usage.add(c.Key, -c.Cost)
	if g.pulse.At(c.beat).Admitted > 0 { // the beat is gone if the store took longer than a pulse
		g.pulse.Add(law.Beat{Number: c.beat, Admitted: -c.Cost})
	}
}

// Limited counts a request that was denied before it came to the gate.
func (g *Gate) Limited(c *Claim) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.offer(c)
	g.seen.Counts[c.lane].Limited += c.Cost
}

// Shed counts a request that was refused because scaling has left it no room.
func (g *Gate) Shed(c *Claim) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.offer(c)
	g.seen.Counts[c.lane].Shed += c.Cost
}

func (g *Gate) offer(c *Claim) {
	rate, seen := g.usage.rate(c.Key), &g.seen.Usage[c.Priority]
	c.lane = g.lane(c, rate)
	seen.Rate += c.Cost * rate
	g.seen.Need[c.Priority] += c.Cost * c.Need
	if c.Rate > 0 {
		seen.Scale += c.Cost * rate / c.Rate
	}
}

func (g *Gate) lane(c *Claim, rate float64) int {
	if rate <= g.heavyAbove[c.Priority] {
		// The comparison includes equality, so that a new key is light even while heavyAbove
		// is 0.
		return law.LightLane(law.Priority(c.Priority))
	}
	return law.HeavyLane(law.Priority(c.Priority))
}

func (g *Gate) hasRoom(lane int, now time.Time) bool {
	if !g.limited {
		return true
	}
	g.buckets[lane].settle(now, g.cost)
	return g.buckets[lane].tokens > 0
}

// spend takes cost from a lane and from all after it, so that those give way
// to a burst at once and the total stays even. Their debt is bounded.
func (g *Gate) spend(lane int, cost float64, now time.Time) {
	g.cost = law.Toward(cmp.Or(g.cost, cost), cost, costWeight)
	for i := lane; g.limited && i < law.Lanes; i++ {
		b := &g.buckets[i]
		b.settle(now, g.cost)
		b.tokens = max(b.tokens-cost, min(b.tokens, -max(cost, b.depth(g.cost))))
	}
}

// drain returns what was counted in the dt seconds since the last call.
func (g *Gate) drain(dt float64) law.Sample {
	g.mu.Lock()
	defer g.mu.Unlock()
	seen := g.seen
	seen.Cost = g.cost
	g.seen = law.Sample{}
	for i := range seen.Counts {
		// The count is negative if a request admitted before the last call has been returned
		// since. Carry the difference over to the next sample.
		if admitted := seen.Counts[i].Admitted; admitted < 0 {
			seen.Counts[i].Admitted, g.seen.Counts[i].Admitted = 0, admitted
		}
	}
	g.usage.fade(dt)
	return seen
}

// set puts a decision in force. Without limited, the rates are ignored.
func (g *Gate) set(scales, heavyAbove [law.Priorities]float64, rates [law.Lanes]float64, limited bool, now time.Time) {
	for p, scale := range scales {
		g.scales[p].Store(math.Float64bits(scale))
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for i := range g.buckets {
		b := &g.buckets[i]
		if !g.limited {
			b.tokens, b.at = 1, now
		}
		b.settle(now, g.cost)
		b.rate = rates[i]
	}
	g.limited, g.heavyAbove = limited, heavyAbove
}

// beatAt returns the number of the beat, on which all daemons agree. The caller holds g.mu.
func (g *Gate) beatAt(now time.Time) int64 {
	return (now.UnixNano() + int64(g.skew)) / max(1, int64(g.beat))
}

func (g *Gate) setBeat(length, skew time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.beat, g.skew = length, skew
}

// note adds a report's counts to the pulse.
func (g *Gate) note(b law.Beat, now time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	b.Number = g.beatAt(now)
	g.pulse.Add(b)
}

func (g *Gate) pulseAt(now time.Time) (p law.Pulse, number int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.pulse, g.beatAt(now)
}
