package sim

import (
	"net/netip"
	"strconv"
	"strings"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/sampler"
)

const (
	retryAfter = 0.1 // seconds
	backOff    = 0.2 // seconds that a closed-loop client waits after a bad answer
)

// startClients starts a group's clients for the present phase.
func (s *simulation) startClients(g int) {
	group := &s.Groups[g]
	amount := group.Steady + group.Surge*s.phase.Load
	if !group.Closed {
		s.keepArriving(g, amount*s.Service.Capacity()/float64(max(1, group.Clump)))
		return
	}
	for client := range uint32(amount) {
		s.afterInPhase(backOff*s.random.Float64(), func() { s.loop(g, client) })
	}
}

func (s *simulation) keepArriving(g int, rate float64) {
	s.afterInPhase(s.random.ExpFloat64()/rate, func() {
		s.keepArriving(g, rate)
		s.crowd++
		group, key := &s.Groups[g], s.crowd%(1<<24)
		if group.Keys > 0 {
			key = uint32(s.random.IntN(group.Keys))
		}
		for range max(1, group.Clump) {
			s.call(g, key, s.meter.offer(s.now, g), group.Retries, nil)
		}
	})
}

// loop is a client that sends its next request once the last is answered.
func (s *simulation) loop(g int, key uint32) {
	phaseNumber := s.phaseNumber
	s.call(g, key, s.meter.offer(s.now, g), 0, func(good bool) {
		wait := 0.0
		if !good {
			wait = s.about(backOff, 0.5)
		}
		if phaseNumber == s.phaseNumber {
			s.afterInPhase(wait, func() { s.loop(g, key) })
		}
	})
}

// call makes one request. If then is set, call tells it whether the client got a good answer.
func (s *simulation) call(g int, key uint32, r request, retries int, then func(good bool)) {
	tag, allowed := s.check(g, key)
	switch {
	case !allowed:
		s.meter.deny(r)
	case s.admit(g, tag, r, then):
		s.meter.admit(r)
		return
	default:
		s.seen.refused = append(s.seen.refused, tag)
		s.meter.refuse(s.now)
	}
	if retries > 0 {
		s.after(retryAfter, func() { s.call(g, key, r, retries-1, then) })
	} else if then != nil {
		then(false)
	}
}

func (s *simulation) check(g int, key uint32) (tag controller.Tag, allowed bool) {
	group, d := &s.Groups[g], s.pick()
	if group.Sticky {
		d = s.fleet[len(s.fleet)-1]
	}
	if group.Bypass {
		return tag, true
	}
	if group.SameKeys {
		g = 0
	}
	// Keys are addresses, which suit every key type.
	c, route := &s.request.Checks[0], &s.request.Route
	c.Key = netip.AddrFrom4([4]byte{byte(g), byte(key >> 16), byte(key >> 8), byte(key)}).AppendTo(c.Key[:0])
	c.Policy, c.Cost = append(c.Policy[:0], group.Policy...), max(1, group.Cost)
	if s.Service.Reporter != Untagged {
		route.Method, route.Path = append(route.Method[:0], "GET"...), append(append(route.Path[:0], '/'), strings.TrimSuffix(group.Path, "*")...)
		if strings.HasSuffix(group.Path, "*") {
			route.Path = strconv.AppendUint(route.Path, uint64(s.random.Uint32()), 36)
		}
	}
	decision, err := d.limiter.Decide(&s.request, s.time())
	if err != nil {
		s.err = err
	}
	return s.request.Tag, err == nil && decision.Reason.Allows()
}

// admit passes a request to the service, and reports its end as the service's reporter would.
func (s *simulation) admit(g int, tag controller.Tag, r request, then func(good bool)) (accepted bool) {
	began, abandoned, answered, reports := s.now, false, false, !s.Groups[g].Unreported
	end := func() {
		if reports {
			s.inFlight[tag.Route]--
		}
	}
	accepted = s.serve(g, &abandoned, func(failed bool) {
		answered = true
		if abandoned {
			return
		}
		end()
		good := s.meter.answer(r, s.now, s.now-began, failed)
		if reports {
			s.seen.add(tag, s.now-began, failed)
		}
		if then != nil {
			then(good)
		}
	})
	if accepted && reports {
		s.inFlight[tag.Route]++
	}
	if timeout := s.Service.Timeout.Seconds(); accepted && timeout > 0 {
		s.after(timeout, func() {
			if abandoned = !answered; !abandoned {
				return
			}
			end()
			s.seen.Unanswered = append(s.seen.Unanswered, sampler.Unanswered{Waited: timeout, Tag: tag})
			if then != nil {
				then(false)
			}
		})
	}
	return accepted
}
