package redisconn

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
)

// A keyPair is the daemon's client certificate, if it has one.
type keyPair struct {
	certFile, keyFile string
	last              atomic.Pointer[tls.Certificate]
}

// load reads the files again, so that each new connection uses a rotated certificate. If the files do
// not match, for example because only one has been replaced so far, it returns the last valid pair.
func (k *keyPair) load() (*tls.Certificate, error) {
	if k.certFile == "" {
		return new(tls.Certificate), nil
	}
	pair, err := tls.LoadX509KeyPair(k.certFile, k.keyFile)
	if err == nil {
		k.last.Store(&pair)
	} else if k.last.Load() == nil {
		return nil, fmt.Errorf("redis.cert_file and redis.key_file: %w", err)
	}
	return k.last.Load(), nil
}

// A watchedTLS is a TLS connection that says why its server is likely to have hung up.
type watchedTLS struct {
	*tls.Conn
	clientCert *keyPair
	// awaitingAccept is set from the server's request for a certificate until its first reply. Under
	// TLS 1.3 a refusal comes after the handshake, and is often just a connection reset.
	awaitingAccept atomic.Bool
}

func (w *watchedTLS) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	if n > 0 {
		w.awaitingAccept.Store(false)
	}
	return n, w.explain(err)
}

func (w *watchedTLS) Write(p []byte) (int, error) {
	n, err := w.Conn.Write(p)
	return n, w.explain(err)
}

func (w *watchedTLS) explain(err error) error {
	if err == nil || !w.awaitingAccept.Load() {
		return err
	}
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		return err
	}
	if w.clientCert.certFile == "" {
		return hangUpError{"Redis asked for a client certificate and hung up, so set redis.cert_file and redis.key_file", err}
	}
	return hangUpError{"Redis hung up on the certificate in redis.cert_file, which may have expired or be from a CA that Redis does not trust", err}
}

// A hangUpError has no Unwrap method, because go-redis would use it to strip the advice.
type hangUpError struct {
	advice string
	cause  error
}

func (e hangUpError) Error() string { return e.advice + ": " + e.cause.Error() }

// SyscallConn exposes the socket. With it, go-redis notices that the server has closed an idle
// connection before losing a call on it, as it does without TLS.
func (w *watchedTLS) SyscallConn() (syscall.RawConn, error) {
	if socket, ok := w.NetConn().(syscall.Conn); ok {
		return socket.SyscallConn()
	}
	return nil, errors.ErrUnsupported
}
