package client

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"time"
)

// A timedWriter reports a request once, and keeps what its writer can do.
type timedWriter struct {
	http.ResponseWriter
	reporter *reporter
	start    time.Time
	status   int
	done     bool
}

func (w *timedWriter) finish(failed bool) {
	if !w.done {
		w.done = true
		w.reporter.add(time.Since(w.start), failed || w.status >= http.StatusInternalServerError)
	}
}

func (w *timedWriter) WriteHeader(status int) {
	if w.status < http.StatusOK { // 1xx answers come before the real one
		w.status = status
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *timedWriter) Flush() { _ = w.FlushError() } // http.Flusher has no error

func (w *timedWriter) FlushError() error {
	w.finish(false)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *timedWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.ResponseWriter).Hijack()
	w.done = w.done || err == nil
	return conn, buffered, err
}

// ReadFrom keeps sendfile in use.
func (w *timedWriter) ReadFrom(r io.Reader) (int64, error) { return io.Copy(w.ResponseWriter, r) }

// Unwrap lets http.ResponseController reach the rest.
func (w *timedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
