package client

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
)

// A timedWriter reports a request once, and keeps what its writer can do.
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
	// A handler often fails for its client's fault: a reverse proxy answers 502.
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

// ReadFrom keeps sendfile in use. That hides who is being waited for, so it counts as a stream.
func (w *timedWriter) ReadFrom(r io.Reader) (int64, error) {
	w.finish(false)
	return io.Copy(w.ResponseWriter, r)
}

// CloseNotify is for frameworks such as gin, which take it for granted.
func (w *timedWriter) CloseNotify() <-chan bool {
	closed := make(chan bool, 1)
	context.AfterFunc(w.ctx, func() { closed <- true })
	return closed
}

// Unwrap lets http.ResponseController reach the rest.
func (w *timedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
