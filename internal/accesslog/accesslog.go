// Package accesslog receives nginx's and Caddy's access logs over UDP, and turns them into reports. So a
// service can be protected without knowing about adaptived.
//
// An allowed check gives the proxy a ticket, in the X-Adaptived-Ticket header, and the proxy writes the
// ticket in its log line. The ticket names the target, and marks the request as admitted. It also shows
// that the sender has the API token, without putting the token in a datagram. A ticket may also hold the
// request's tag, which identifies the route without the path, and the request's lease, which the line then
// releases.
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
	// Redeem passes r to the ticket's target, and reports whether that target exists. It does not keep r.
	Redeem(ticket string, r sampler.Report) bool
	// Release ends a lease. The status is the request's, or 0 if it had none. An error means that the
	// lease is invalid.
	Release(lease string, status int) error
}

// A Result is the outcome of reading one line.
type Result uint8

// The results. Unreadable and all later ones are errors.
const (
	Reported Result = iota
	Skipped         // the request was denied, or says nothing about the service
	Released        // the line says nothing about the service, but ended a lease
	Unreadable
	Untrusted
	UnknownTicket
	// Results is the number of results.
	Results
)

// String returns the result's name in metrics.
func (r Result) String() string {
	return [...]string{"reported", "skipped", "released", "unreadable", "untrusted", "unknown_ticket"}[r]
}

var (
	errUntrusted = errors.New("its sender is not in server.trusted_proxies")
	errTicket    = errors.New("its ticket is not from a daemon with this api_token and target")
	errLogName   = errors.New("its log_name must name a target, or a policy or domain that has a target")
)

// A Reader reads datagrams on one goroutine, into one buffer. If it falls behind, the kernel drops
// datagrams.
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
	// maxDatagram is far longer than a line in either format. A longer datagram is truncated, which makes
	// it unreadable.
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
			r.receive(buf[:n], from.Addr().Unmap().WithZone(""))
		}
	}
}

func (r *Reader) receive(datagram []byte, from netip.Addr) {
	result, cause := r.handle(datagram, from)
	if r.counts[result].Add(1) == 1 && cause != nil {
		r.log.Warn("an access log line was ignored; further cases are counted but not logged", "from", from, "cause", cause)
	}
}

func (r *Reader) handle(datagram []byte, from netip.Addr) (Result, error) {
	if !r.daemon.Trusts(from) {
		return Untrusted, errUntrusted
	}
	e, err := parse(datagram)
	if err != nil {
		return Unreadable, err
	}
	result, err := r.release(e)
	switch {
	case err != nil || !e.reportable():
		return result, err
	case !r.daemon.Redeem(e.Target, e.report()):
		return UnknownTicket, errTicket
	}
	return Reported, nil
}

// Hear handles an entry from Envoy's gRPC stream. It ignores the entry's Target, and passes the report to
// the given function. That function is nil if the log names no target.
func (r *Reader) Hear(e Entry, report func(sampler.Report)) {
	result, cause := r.release(e)
	switch {
	case report == nil && result == Skipped:
		result, cause = UnknownTicket, errLogName
	case report != nil && cause == nil && e.reportable():
		report(e.report())
		result = Reported
	}
	if r.counts[result].Add(1) == 1 && cause != nil {
		r.log.Warn("an access log from Envoy was ignored; further cases are counted but not logged", "cause", cause)
	}
}

// statusClientLeft is what nginx, and Caddy from 2.7, log when the client disconnected. Other proxies log
// 0.
const statusClientLeft = 499

// release ends the entry's lease, if it has one. If the client disconnected, the lease ends without a
// status. Otherwise a client could erase a failed attempt by hanging up.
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
