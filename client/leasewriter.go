package client

import (
	"bufio"
	"cmp"
	"net"
	"net/http"
	"strconv"
)

// A leaseWriter releases a lease before the client has the whole response, so that the old lease
// cannot get the client's next request denied. A response of unknown length ends only after its
// handler returns. For a response with a Content-Length, the last byte is held back until the handler
// returns or flushes.
type leaseWriter struct {
	http.ResponseWriter
	request *http.Request
	lease   *heldLease

	status   int    // 0 until the handler gives one
	sized    bool   // the answer's length is known
	unsent   int64  // of that length, what the handler has yet to write
	last     []byte // the byte that is held back
	hijacked bool
}

func (w *leaseWriter) WriteHeader(status int) {
	w.begin(status)
	w.ResponseWriter.WriteHeader(status)
}

func (w *leaseWriter) begin(status int) {
	if w.status != 0 || status < http.StatusOK && status != http.StatusSwitchingProtocols {
		return
	}
	w.status = status
	if w.request.Method == http.MethodHead || status == http.StatusNoContent || status == http.StatusNotModified {
		w.sized = true
	} else if length, err := strconv.ParseInt(w.Header().Get("Content-Length"), 10, 64); err == nil {
		w.sized, w.unsent = true, length
	}
}

func (w *leaseWriter) Write(p []byte) (int, error) {
	w.begin(http.StatusOK)
	if len(p) == 0 {
		return w.ResponseWriter.Write(p)
	}
	if w.unsent -= int64(len(p)); w.unsent != 0 {
		w.writeLast() // there is one only if the handler overruns its length
		return w.ResponseWriter.Write(p)
	}
	n, err := w.ResponseWriter.Write(p[:len(p)-1])
	if err != nil {
		return n, err
	}
	w.last = []byte{p[n]}
	return len(p), nil
}

func (w *leaseWriter) writeLast() {
	if w.last != nil {
		_, _ = w.ResponseWriter.Write(w.last) // as for any buffered byte, a failure shows in the next flush
		w.last = nil
	}
}

func (w *leaseWriter) FlushError() error {
	if w.begin(http.StatusOK); w.sized && w.unsent <= 0 {
		w.lease.release(w.status)
		w.writeLast()
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// finish is called when the handler has ended.
func (w *leaseWriter) finish(panicked bool) {
	switch {
	case panicked:
		w.lease.release(cmp.Or(w.status, http.StatusInternalServerError))
	case w.hijacked: // the connection may outlive its handler
	case w.request.Context().Err() != nil: // a handler that gave up without writing must not count as a 200
		w.lease.release(w.status)
	default:
		w.lease.release(cmp.Or(w.status, http.StatusOK))
	}
	w.writeLast()
}

func (w *leaseWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	w.hijacked = true
	return &leaseConn{conn, w.lease, w.status}, buffered, nil
}

// Unwrap lets http.ResponseController reach the underlying writer.
func (w *leaseWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// A leaseConn holds a lease until it is closed.
type leaseConn struct {
	net.Conn
	lease  *heldLease
	status int
}

func (c *leaseConn) Close() error {
	c.lease.release(c.status)
	return c.Conn.Close()
}
