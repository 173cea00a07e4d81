// Package accesslog takes nginx's and Caddy's access logs over UDP, and turns them
// into reports, for a service that knows nothing of adaptived.
//
// An allowed check gives the proxy a ticket, which it writes in its log line. That
// names the target, tells admitted requests from denied ones, and shows that the
// sender has the API token, which itself never travels in a datagram. A
// ticket may also hold the request's tag, so that a line gives its route without its path,
// and its lease, so that the line releases it.
package accesslog

import (
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/sampler"
)

// A Daemon says which proxies to trust, and acts on their lines.
type Daemon interface {
	Trusts(proxy netip.Addr) bool
	// Redeem passes r to the ticket's target, and reports whether there is one. It does not keep r.
	Redeem(ticket string, r sampler.Report) bool
	// Release ends a lease with its request's status, or with 0 for none. An error means that it is no lease.
	Release(lease string, status int) error
}

// A Result is what became of a line.
type Result uint8

// The results. Those from Unreadable on are faults.
const (
	Reported Result = iota
	Skipped         // the request was denied, or says nothing about the service
	Released        // the line says nothing about the service, but ended a lease
	Unreadable
	Untrusted
	UnknownTicket
	// Results is how many there are.
	Results
)

// String returns the result's name in metrics.
func (r Result) String() string {
	return [...]string{"reported", "skipped", "released", "unreadable", "untrusted", "unknown_ticket"}[r]
}

var (
	errUntrusted = errors.New("its sender is not in server.trusted_proxies")
	errTicket    = errors.New("its ticket is not from a daemon with this api_token and target")
	errLogName   = errors.New("its log_name is not a target, nor a policy or domain that has one")
)

// A Reader reads datagrams on one goroutine, into one buffer. What it cannot keep
// up with, the kernel drops.
type Reader struct {
	daemon Daemon
	log    *slog.Logger
	counts [Results]atomic.Int64
}

// NewReader returns a reader that has counted nothing.
func NewReader(d Daemon, log *slog.Logger) *Reader { return &Reader{daemon: d, log: log} }

// Count returns how many lines have had this result.
func (r *Reader) Count(result Result) int64 { return r.counts[result].Load() }

const (
	// maxDatagram is far more than a line in either format. A longer one is cut, and so unreadable.
	maxDatagram = 2048
	// socketBuffer holds the lines of a busy proxy while the reader waits for a core.
	socketBuffer = 1 << 20
)

// Serve reads conn until it is closed.
func (r *Reader) Serve(conn *net.UDPConn) {
	_ = conn.SetReadBuffer(socketBuffer) // a smaller one only drops lines sooner
	buf := make([]byte, maxDatagram)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			r.hear(buf[:n], from.Addr().Unmap().WithZone(""))
		}
	}
}

func (r *Reader) hear(datagram []byte, from netip.Addr) {
	result, cause := r.take(datagram, from)
	if r.counts[result].Add(1) == 1 && cause != nil {
		r.log.Warn("an access log line was ignored; more like it are only counted", "from", from, "cause", cause)
	}
}

func (r *Reader) take(datagram []byte, from netip.Addr) (Result, error) {
	if !r.daemon.Trusts(from) {
		return Untrusted, errUntrusted
	}
	e, err := parse(datagram)
	if err != nil {
		return Unreadable, err
	}
	result, err := r.release(e)
	switch {
	case err != nil || !e.news():
		return result, err
	case !r.daemon.Redeem(e.Target, e.report()):
		return UnknownTicket, errTicket
	}
	return Reported, nil
}

// Hear takes an entry from Envoy's gRPC stream rather than from a datagram. The entry's Target is
// not used: report stands for it, and is nil if the log names none.
func (r *Reader) Hear(e Entry, report func(sampler.Report)) {
	result, cause := r.release(e)
	switch {
	case report == nil && result == Skipped:
		result, cause = UnknownTicket, errLogName
	case report != nil && cause == nil && e.news():
		report(e.report())
		result = Reported
	}
	if r.counts[result].Add(1) == 1 && cause != nil {
		r.log.Warn("an access log from Envoy was ignored; more like it are only counted", "cause", cause)
	}
}

// statusClientLeft is what nginx, and Caddy from 2.7, log for a client that left. The others log 0.
const statusClientLeft = 499

// release ends the entry's lease, if it has one. A client that left was given no status, so
// that hanging up cannot take back a failed attempt.
func (r *Reader) release(e Entry) (Result, error) {
	if e.Lease == "" {
		return Skipped, nil
	}
	if e.Status == statusClientLeft {
		e.Status = 0
	}
	if err := r.daemon.Release(e.Lease, e.Status); err != nil {
		return Unreadable, err
	}
	return Released, nil
}

func (e Entry) report() (r sampler.Report) {
	failed := e.Status >= http.StatusInternalServerError
	if !e.Answered {
		r.Unanswered = []sampler.Unanswered{{Waited: e.Wait, Failed: failed, Tag: e.Tag}}
		return r
	}
	r.Latencies, r.Tags = []float64{e.Wait}, []controller.Tag{e.Tag}
	if failed {
		r.Errors = 1
	}
	return r
}
