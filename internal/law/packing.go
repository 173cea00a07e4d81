package law

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"math/bits"
	"slices"
)

// Routes are most of a state and of a sample, and daemons exchange those four times a second. So routes are
// stored packed, as one base64 text. Each route is its ID, its name, and two lists of numbers. A list is a
// bit mask of the numbers that are not 0, and then those as float32. A later release may append numbers.

// RouteStates holds the routes of a State.
type RouteStates map[RouteID]*Route

// RouteSamples holds the routes of a Sample.
type RouteSamples map[RouteID]RouteSample

// numbers lists what is stored of a route, apart from its name, its state and its history.
func (r *Route) numbers(list []*float64) []*float64 {
	return append(r.Rates.numbers(list),
		&r.Since, &r.Throughput, &r.Abandoned, &r.Lateness, &r.Excess, &r.Cost,
		&r.Recent.Count, &r.Recent.Sum, &r.Recent.Squares, &r.Baseline.Count, &r.Baseline.Sum, &r.Baseline.Squares,
		&r.LateShare, &r.Normal, &r.Usual, &r.UsualLoad, &r.Clump, &r.Settled,
		&r.InFlight, &r.SinceReport, &r.Pending, &r.Silence, &r.Gap,
		&r.Allowance.Limit, &r.Allowance.Rate, &r.Allowance.Burst, &r.Allowance.Room, &r.Allowance.Reserve, &r.Allowance.Floor,
	)
}

func (r *RouteSample) numbers(list []*float64) []*float64 {
	return append(r.Counts.numbers(list), &r.Ended, &r.Latency.Count, &r.Latency.Sum, &r.Latency.Squares, &r.Late, &r.Abandoned, &r.Speed, &r.Floor)
}

func (fs *Flows) numbers(list []*float64) []*float64 {
	for i := range fs {
		list = append(list, &fs[i].Admitted, &fs[i].Limited, &fs[i].Shed)
	}
	return list
}

// MarshalText packs the routes.
func (routes RouteStates) MarshalText() ([]byte, error) {
	var p packer
	var list [64]*float64
	for _, id := range slices.Sorted(maps.Keys(routes)) {
		r := routes[id]
		p.head(id, r.Name)
		p.numbers(r.numbers(list[:0]))
		p.whole(uint64(r.State), uint64(r.CutID), uint64(len(r.Admitted)))
		for _, n := range r.Admitted {
			p.whole(uint64(math.Round(n)))
		}
	}
	return base64.StdEncoding.AppendEncode(nil, p), nil
}

// UnmarshalText reads what MarshalText wrote.
func (routes *RouteStates) UnmarshalText(text []byte) error {
	u, list := newUnpacker(text), [64]*float64{}
	for *routes = (RouteStates{}); u.more(); {
		r := new(Route)
		id := u.head(&r.Name)
		u.numbers(r.numbers(list[:0]))
		r.State, r.CutID = min(RouteState(u.whole()), Held), int(u.whole())
		r.Admitted = make([]float64, min(u.whole(), maxHistory))
		for i := range r.Admitted {
			r.Admitted[i] = float64(u.whole())
		}
		(*routes)[id] = r
	}
	return u.err
}

// MarshalText packs the routes.
func (routes RouteSamples) MarshalText() ([]byte, error) {
	var p packer
	var list [64]*float64
	for _, id := range slices.Sorted(maps.Keys(routes)) {
		r := routes[id]
		p.head(id, r.Name)
		p.numbers(r.numbers(list[:0]))
		p.whole(uint64(len(r.Running)))
		for instance, n := range r.Running {
			p.whole(uint64(instance), uint64(n))
		}
	}
	return base64.StdEncoding.AppendEncode(nil, p), nil
}

// UnmarshalText reads what MarshalText wrote.
func (routes *RouteSamples) UnmarshalText(text []byte) error {
	u, list := newUnpacker(text), [64]*float64{}
	for *routes = (RouteSamples{}); u.more(); {
		var r RouteSample
		id := u.head(&r.Name)
		u.numbers(r.numbers(list[:0]))
		for n := u.whole(); n > 0 && u.more(); n-- {
			r.SetRunning(uint32(u.whole()), float64(u.whole()))
		}
		(*routes)[id] = r
	}
	return u.err
}

type packer []byte

func (p *packer) whole(numbers ...uint64) {
	for _, n := range numbers {
		*p = binary.AppendUvarint(*p, n)
	}
}

func (p *packer) head(id RouteID, name string) {
	p.whole(uint64(id), uint64(len(name)))
	*p = append(*p, name...)
}

func (p *packer) numbers(list []*float64) {
	var mask uint64
	for i, n := range list {
		if float32(*n) != 0 {
			mask |= 1 << i
		}
	}
	for p.whole(mask); mask != 0; mask &= mask - 1 {
		n := clamp(*list[bits.TrailingZeros64(mask)], -math.MaxFloat32, math.MaxFloat32)
		*p = binary.LittleEndian.AppendUint32(*p, math.Float32bits(float32(n)))
	}
}

// An unpacker reads zeros once it has met an error.
type unpacker struct {
	data []byte
	err  error
}

var errDamaged = errors.New("the packed routes are damaged")

func newUnpacker(text []byte) *unpacker {
	data, err := base64.StdEncoding.AppendDecode(nil, text)
	return &unpacker{data, err}
}

func (u *unpacker) more() bool { return u.err == nil && len(u.data) > 0 }

func (u *unpacker) take(size uint64) (taken []byte) {
	if size > uint64(len(u.data)) {
		u.data, u.err = nil, errDamaged
		return nil
	}
	taken, u.data = u.data[:size], u.data[size:]
	return taken
}

func (u *unpacker) whole() uint64 {
	n, size := binary.Uvarint(u.data)
	if size <= 0 {
		u.data, u.err = nil, errDamaged
		return 0
	}
	u.data = u.data[size:]
	return n
}

func (u *unpacker) head(name *string) RouteID {
	id := RouteID(u.whole())
	*name = string(u.take(u.whole()))
	return id
}

func (u *unpacker) numbers(list []*float64) {
	for mask := u.whole(); mask != 0; mask &= mask - 1 {
		raw, i := u.take(4), bits.TrailingZeros64(mask)
		if raw == nil || i >= len(list) {
			continue
		}
		if *list[i] = float64(math.Float32frombits(binary.LittleEndian.Uint32(raw))); math.IsNaN(*list[i]) || math.IsInf(*list[i], 0) {
			u.err = errDamaged
		}
	}
}
