package httpapi

import (
	"crypto/tls"
	"io"
	"net"
	"sync/atomic"

	"github.com/valyala/fasthttp"
)

// A conn lies under fasthttp, and gives its shortcut the first look at each request. What that
// answers, fasthttp never sees: it goes on waiting in Read, and counts the connection as idle.
type conn struct {
	net.Conn
	shortcut shortcut
	// idle is set while fasthttp is between requests. If it reads then, it has nothing buffered.
	idle bool
	// turn keeps a shutdown, which closes idle connections, from cutting off an answer.
	turn atomic.Int32
}

// These are the states of a conn's turn.
const (
	resting int32 = iota
	answering
	closeAfterwards
)

func (c *conn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if err != nil || !c.idle {
			return n, err
		}
		c.turn.Store(answering)
		outcome := c.shortcut.try(c.Conn, p[:n])
		if c.turn.Swap(resting) == closeAfterwards || outcome == finished {
			return 0, io.EOF // on which fasthttp closes the connection
		}
		if outcome == declined {
			return n, nil
		}
	}
}

func (c *conn) Close() error {
	if c.turn.CompareAndSwap(answering, closeAfterwards) {
		return nil
	}
	return c.Conn.Close()
}

// A secureConn has the methods by which fasthttp knows TLS. Without them, it would shake hands
// with a client that it turns away, in the accept loop and with no deadline.
type secureConn struct {
	*conn
	tls *tls.Conn
}

func (c secureConn) Handshake() error { return c.tls.Handshake() } //nolint:noctx // fasthttp sets deadlines

func (c secureConn) ConnectionState() tls.ConnectionState { return c.tls.ConnectionState() }

// A listener accepts conns.
type listener struct {
	net.Listener
	server *Server
}

func (l listener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: accepted, shortcut: shortcut{server: l.server}}
	if secure, ok := accepted.(*tls.Conn); ok {
		return secureConn{c, secure}, nil
	}
	return c, nil
}

// connOf returns the conn in what a listener accepted.
func connOf(c net.Conn) *conn {
	if secure, ok := c.(secureConn); ok {
		return secure.conn
	}
	return c.(*conn)
}

func noteState(c net.Conn, state fasthttp.ConnState) { connOf(c).idle = state == fasthttp.StateIdle }
