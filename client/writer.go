package client

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
)

// A timedWriter times a request and reports it once. It passes on flushing, hijacking and sendfile to
// the underlying writer.
type timedWriter struct {
	http.ResponseWriter
	admission *admission
	ctx       context.Context // the request's
	watch     stopwatch
	status    int
	begun     bool // the answer began while its client was there
}

func (w *timedWriter) clientLeft() bool { return errors.Is(w.ctx.Err(), context.Canceled) }

func (w *timedWriter) finish(failed bool) {
	took, clientFailed := w.watch.read()
	if w.clientLeft() && !w.begun {
		w.admission.cancelled(took)
		return
	}
	// A handler often fails because its client did: a reverse proxy then answers 502, for example.
	clientsFault := clientFailed || w.clientLeft()
	w.admission.answered(took, !clientsFault && (failed || w.status >= http.StatusInternalServerError))
}

func (w *timedWriter) Write(p []byte) (n int, err error) {
	w.begun = w.begun || !w.clientLeft()
	w.watch.pause()
	defer func() {
		_, fromConn := errors.AsType[net.Error](err)
		w.watch.resume(fromConn)
	}()
	return w.ResponseWriter.Write(p)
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
	if err == nil {
		w.admission.withdraw()
	}
	return conn, buffered, err
}

// ReadFrom keeps sendfile in use. With sendfile, the wait for the client cannot be told from the
// handler's time, so the answer is timed as a stream is.
func (w *timedWriter) ReadFrom(r io.Reader) (int64, error) {
	w.finish(false)
	return io.Copy(w.ResponseWriter, r)
}

// CloseNotify is for frameworks such as gin, which assume that a writer has it.
func (w *timedWriter) CloseNotify() <-chan bool {
	closed := make(chan bool, 1)
	context.AfterFunc(w.ctx, func() { closed <- true })
	return closed
}

// Unwrap lets http.ResponseController reach the underlying writer.
func (w *timedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
