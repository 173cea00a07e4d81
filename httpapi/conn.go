package httpapi

import (
	"io"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/buckets"
)

// A conn lies under fasthttp, and takes a shortcut for the commonest request: a check that
// arrives whole, with the same head as the one before. It answers that inside Read, while
// fasthttp goes on waiting. Any other input reaches fasthttp untouched.
type conn struct {
	net.Conn
	server *Server
	head   head
	// idle is set while fasthttp is between requests. If it reads then, it has nothing buffered.
	idle bool

	// fasthttp closes idle connections at shutdown, and must not close one that owes an answer.
	answering sync.Mutex

	second int64  // when the deadlines and date were last renewed
	date   []byte // for the Date header
}

// A listener accepts conns.
type listener struct {
	net.Listener
	server *Server
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &conn{Conn: c, server: l.server}, nil
}

func noteState(c net.Conn, state fasthttp.ConnState) { c.(*conn).idle = state == fasthttp.StateIdle }

func (c *conn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if err != nil || !c.idle {
			return n, err
		}
		switch taken, err := c.shortcut(p[:n]); {
		case err != nil:
			return 0, err
		case !taken:
			return n, nil
		}
	}
}

func (c *conn) Close() error {
	c.answering.Lock()
	defer c.answering.Unlock()
	return c.Conn.Close()
}

// shortcut answers input if it can. An error ends the connection.
func (c *conn) shortcut(input []byte) (taken bool, err error) {
	s := c.server
	c.answering.Lock()
	defer c.answering.Unlock()
	body, ok := c.head.body(input, s.engine.Config().Server.APIToken)
	if !ok || s.draining.Load() {
		return false, nil
	}
	defer s.onPanic(func(answer *problem) {
		var last fasthttp.RequestCtx
		fail(&last, answer)
		last.SetConnectionClose()
		_, _ = last.Response.WriteTo(c) // the connection ends either way
		err = io.EOF
	})

	x, now := exchanges.Get().(*exchange), time.Now()
	defer exchanges.Put(x)
	if s.answer(x, buckets.Take, body, now) != nil {
		return false, nil // nothing was charged, so the route can find the problem again
	}
	if err := c.renew(now); err != nil {
		return true, err
	}
	closing := s.draining.Load()
	if _, err := c.Write(appendResponse(input[:0], x, c.date, closing)); err != nil || !closing {
		return true, err
	}
	return true, io.EOF
}

// renew moves the deadlines and the date on. Once a second is enough, and much cheaper than
// once a request.
func (c *conn) renew(now time.Time) error {
	if now.Unix() == c.second {
		return nil
	}
	c.second, c.date = now.Unix(), fasthttp.AppendHTTPDate(c.date[:0], now)
	if err := c.SetReadDeadline(now.Add(idleTimeout)); err != nil {
		return err
	}
	return c.SetWriteDeadline(now.Add(writeTimeout))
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
