package httpapi

import (
	"net"
	"strconv"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/buckets"
)

// A shortcut answers the commonest request on one connection: a check that arrives whole, with
// the same head as the one before.
type shortcut struct {
	server  *Server
	head    head
	renewed int64  // the Unix time of the latest renew
	date    []byte // for the Date header
}

// An outcome is what a shortcut did with some input.
type outcome uint8

const (
	declined outcome = iota // nothing was charged, and the input is unchanged
	answered
	finished // the connection is to be closed
)

// try answers input on c if it can, and then reuses input's memory for the answer.
func (sc *shortcut) try(c net.Conn, input []byte) (result outcome) {
	s := sc.server
	body, ok := sc.head.body(input, s.engine.Config().Server.APIToken)
	if !ok || s.draining.Load() {
		return declined
	}
	defer s.onPanic(func(answer *problem) {
		var last fasthttp.RequestCtx
		fail(&last, answer)
		last.SetConnectionClose()
		sc.renew(c, time.Now())
		_, _ = last.Response.WriteTo(c) // the connection ends either way
		result = finished
	})

	x := exchanges.Get().(*exchange)
	defer exchanges.Put(x)
	if s.answer(x, buckets.Take, body, time.Now()) != nil {
		return declined // the route will find the same problem, and report it
	}
	sc.renew(c, x.decided)
	closing := s.draining.Load()
	if _, err := c.Write(appendResponse(input[:0], x, sc.date, closing)); err != nil || closing {
		return finished
	}
	return answered
}

// renew moves the deadlines and the date on. Once a second is enough, and much cheaper than
// once a request.
func (sc *shortcut) renew(c net.Conn, now time.Time) {
	if now.Unix() != sc.renewed {
		sc.renewed, sc.date = now.Unix(), fasthttp.AppendHTTPDate(sc.date[:0], now)
		_ = c.SetReadDeadline(now.Add(idleTimeout)) // a failure shows in the write
		_ = c.SetWriteDeadline(now.Add(writeTimeout))
	}
}

// appendResponse writes the answer in x, byte for byte as fasthttp would.
func appendResponse(b []byte, x *exchange, date []byte, closing bool) []byte {
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(x.status), 10)
	b = append(append(b, ' '), fasthttp.StatusMessage(x.status)...)
	b = append(append(b, "\r\nDate: "...), date...)
	b = append(b, "\r\nContent-Type: application/json\r\nContent-Length: "...)
	b = strconv.AppendInt(b, int64(len(x.body)), 10)
	b = append(append(b, "\r\n"...), x.headers...)
	if closing {
		b = append(b, "Connection: close\r\n"...)
	}
	return append(append(b, "\r\n"...), x.body...)
}
