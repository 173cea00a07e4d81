package controller

import (
	"context"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// A lookout watches for a surge between steps. It does not call the board until this daemon's
// own pulse hints at one. Then the daemons pool their pulses each beat and, if it is a surge,
// each brakes: it sets its own gate to the surge's budget until a step takes over.
type lookout struct {
	outlook law.Outlook
	on      bool // the outlook is valid
	next    time.Time
	sent    law.Pulse // the part of this daemon's pulse that was sent to the board

	surge    law.Surge // while braking
	brakeEnd time.Time
}

// A beatBoard is a Board that can also pool pulses. Exchange adds beats to the
// fleet's pulse, and returns it.
type beatBoard interface {
	Exchange(ctx context.Context, beats []law.Beat) (*law.Pulse, error)
}

const (
	// While there is no hint of a surge, the lookout looks only every calmBeats beats. A surge
	// takes longer than that to show in a report.
	calmBeats = 4
	// brakeIntervals is the longest that a brake waits for a step to take over. A
	// daemon of format 1 ignores surges, and takes this long to confirm an overload.
	brakeIntervals = 5
)

func (k *lookout) braking() bool { return k.surge.Throughput > 0 }

// Finished passes a report to the loop as it arrives, so that a surge is seen before
// [Options.Read] returns the same report. The latencies, in seconds, are a sample of the given
// number of requests.
func (l *Loop) Finished(seconds []float64, requests float64, now time.Time) {
	l.mu.Lock()
	outlook := l.outlook
	l.mu.Unlock()
	if len(seconds) > 0 {
		l.gate.note(outlook.Report(seconds, requests), now)
	}
}

// look brakes if the fleet's pulse shows a surge, and returns when to look again.
func (l *Loop) look(ctx context.Context, t *law.Target, now time.Time) (next time.Time) {
	k, beat := &l.lookout, law.BeatLength(t)
	mine, number := l.gate.pulseAt(now)
	if !k.braking() && !k.outlook.Stirring(&mine, number, l.part) {
		return now.Add(calmBeats * beat)
	}
	s, _ := l.current(now)
	fleet, ok := l.pool(ctx, &mine, number, s.Daemons)
	if !ok {
		return now.Add(t.Interval) // The steps will still find the overload, only later.
	}
	surge, believed := k.outlook.Measure(fleet, number)
	switch {
	case k.braking() && surge.Throughput > 0:
		k.surge = surge
	case believed:
		k.surge, k.brakeEnd = surge, now.Add(brakeIntervals*t.Interval)
		l.enforce(t, &s, now)
	}
	return now.Add(beat)
}

// pool returns the fleet's pulse.
func (l *Loop) pool(ctx context.Context, mine *law.Pulse, now int64, daemons int) (fleet *law.Pulse, ok bool) {
	if daemons <= 1 {
		return mine, true
	}
	board, ok := l.board.(beatBoard)
	if !ok || l.misses > 0 {
		return nil, false
	}
	var news []law.Beat
	for n := now - law.Beats + 1; n <= now; n++ {
		if b := mine.At(n).Plus(-1, l.lookout.sent.At(n)); b != (law.Beat{Number: n}) {
			news = append(news, b)
		}
	}
	// Count the beats as sent even if the call fails, because they may have arrived.
	l.lookout.sent = *mine
	fleet, err := board.Exchange(ctx, news)
	return fleet, err == nil
}

// brief gives the lookout a new state. A brake ends once a step has taken over.
func (l *Loop) brief(t *law.Target, s *law.State, now time.Time) {
	k := &l.lookout
	outlook, on := s.Outlook(t)
	l.mu.Lock()
	k.on = on && (l.pin == nil || l.pin.Shed)
	if on {
		k.outlook, l.outlook = outlook, outlook
	}
	l.mu.Unlock()
	if !k.on || now.After(k.brakeEnd) {
		k.surge = law.Surge{}
	}
	l.gate.setBeat(law.BeatLength(t), l.skew)
}
