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
func (w *world) startClients(g int) {
	group := &w.Groups[g]
	amount := group.Steady + group.Surge*w.phase.Load
	if !group.Closed {
		w.keepArriving(g, amount*w.Service.Capacity()/float64(max(1, group.Clump)))
		return
	}
	for client := range uint32(amount) {
		w.soon(backOff*w.random.Float64(), func() { w.loop(g, client) })
	}
}

func (w *world) keepArriving(g int, rate float64) {
	w.soon(w.random.ExpFloat64()/rate, func() {
		w.keepArriving(g, rate)
		w.crowd++
		group, key := &w.Groups[g], w.crowd%(1<<24)
		if group.Keys > 0 {
			key = uint32(w.random.IntN(group.Keys))
		}
		for range max(1, group.Clump) {
			w.call(g, key, w.meter.offer(w.now, g), group.Retries, nil)
		}
	})
}

// loop is a client that sends its next request once the last is answered.
func (w *world) loop(g int, key uint32) {
	era := w.era
	w.call(g, key, w.meter.offer(w.now, g), 0, func(good bool) {
		wait := 0.0
		if !good {
			wait = w.about(backOff, 0.5)
		}
		if era == w.era {
			w.soon(wait, func() { w.loop(g, key) })
		}
	})
}

// call makes one request. If then is set, call tells it whether the client got a good answer.
func (w *world) call(g int, key uint32, r request, retries int, then func(good bool)) {
	tag, allowed := w.check(g, key)
	switch {
	case !allowed:
		w.meter.deny(r)
	case w.admit(g, tag, r, then):
		w.meter.admit(r)
		return
	default:
		w.seen.refused = append(w.seen.refused, tag)
		w.meter.refuse(w.now)
	}
	if retries > 0 {
		w.after(retryAfter, func() { w.call(g, key, r, retries-1, then) })
	} else if then != nil {
		then(false)
	}
}

func (w *world) check(g int, key uint32) (tag controller.Tag, allowed bool) {
	group, d := &w.Groups[g], w.pick()
	if group.Sticky {
		d = w.fleet[len(w.fleet)-1]
	}
	if group.Bypass {
		return tag, true
	}
	if group.SameKeys {
		g = 0
	}
	// Keys are addresses, which suit every key type.
	c, route := &w.request.Checks[0], &w.request.Route
	c.Key = netip.AddrFrom4([4]byte{byte(g), byte(key >> 16), byte(key >> 8), byte(key)}).AppendTo(c.Key[:0])
	c.Policy, c.Cost = append(c.Policy[:0], group.Policy...), max(1, group.Cost)
	if w.Service.Reporter != Untagged {
		route.Method, route.Path = append(route.Method[:0], "GET"...), append(append(route.Path[:0], '/'), strings.TrimSuffix(group.Path, "*")...)
		if strings.HasSuffix(group.Path, "*") {
			route.Path = strconv.AppendUint(route.Path, uint64(w.random.Uint32()), 36)
		}
	}
	decision, err := d.limiter.Decide(&w.request, w.time())
	if err != nil {
		w.err = err
	}
	return w.request.Tag, err == nil && decision.Reason.Allows()
}

// admit passes a request to the service, and reports its end as the service's reporter would.
func (w *world) admit(g int, tag controller.Tag, r request, then func(good bool)) (accepted bool) {
	began, abandoned, answered, reports := w.now, false, false, !w.Groups[g].Unreported
	end := func() {
		if reports {
			w.inFlight[tag.Route]--
		}
	}
	accepted = w.serve(g, &abandoned, func(failed bool) {
		answered = true
		if abandoned {
			return
		}
		end()
		good := w.meter.answer(r, w.now, w.now-began, failed)
		if reports {
			w.seen.add(tag, w.now-began, failed)
		}
		if then != nil {
			then(good)
		}
	})
	if accepted && reports {
		w.inFlight[tag.Route]++
	}
	if timeout := w.Service.Timeout.Seconds(); accepted && timeout > 0 {
		w.after(timeout, func() {
			if abandoned = !answered; !abandoned {
				return
			}
			end()
			w.seen.Unanswered = append(w.seen.Unanswered, sampler.Unanswered{Waited: timeout, Tag: tag})
			if then != nil {
				then(false)
			}
		})
	}
	return accepted
}
