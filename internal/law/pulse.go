package law

// Beats is how many beats a [Pulse] holds.
const Beats = 64

// A Beat is what went in and came out in a twentieth of an interval or so.
type Beat struct {
	Number   int64   // the time, in beats
	Admitted float64 // cost
	Finished float64 // requests reported as finished
	Late     float64 // finished requests that took longer than at rest
	Waited   float64 // the seconds by which they were late, in all
}

// Plus returns the beat with k times another's counts added.
func (b Beat) Plus(k float64, o Beat) Beat {
	return Beat{b.Number, b.Admitted + k*o.Admitted, b.Finished + k*o.Finished, b.Late + k*o.Late, b.Waited + k*o.Waited}
}

// A Pulse is the latest beats, of one daemon or of all.
type Pulse [Beats]Beat

func (p *Pulse) slot(number int64) *Beat { return &p[uint64(number)%Beats] }

// Add adds a beat's counts to the beat of its number, which replaces the oldest.
func (p *Pulse) Add(b Beat) {
	if slot := p.slot(b.Number); slot.Number == b.Number {
		*slot = slot.Plus(1, b)
	} else {
		*slot = b
	}
}

// At returns the beat with this number, which is empty if nothing happened in it.
func (p *Pulse) At(number int64) Beat {
	if slot := p.slot(number); slot.Number == number {
		return *slot
	}
	return Beat{Number: number}
}

// sum adds up the beats after one number, up to and including another.
func (p *Pulse) sum(after, upTo int64) (sum Beat) {
	for n := after + 1; n <= upTo; n++ {
		sum = sum.Plus(1, p.At(n))
	}
	return sum
}

// report returns the first beat with a report in it, looking from one number
// toward another.
func (p *Pulse) report(from, to, step int64) (number int64, found bool) {
	for n := from; (to-n)*step >= 0; n += step {
		if p.At(n).Finished > 0 {
			return n, true
		}
	}
	return 0, false
}
