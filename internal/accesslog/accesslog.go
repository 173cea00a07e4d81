// Package accesslog takes nginx's and Caddy's access logs over UDP, and turns them
// into reports, for a service that knows nothing of adaptived.
//
// An allowed check gives the proxy a ticket, which it writes in its log line. That
// names the target, tells admitted requests from denied ones, and shows that the
// sender has the API token, which itself never travels in a datagram. A
// ticket may end in the request's tag, so a line gives its route without its path.
package accesslog

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/sampler"
)

// Ticket returns a target's ticket, which is the same on every daemon with this token.
func Ticket(apiToken, target string) string {
	mac := hmac.New(sha256.New, []byte(apiToken))
	mac.Write([]byte("access log\x00" + target))
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

// AppendTicket appends a ticket for one request: its target's, and its tag if it has one.
func AppendTicket(b []byte, ticket string, tag controller.Tag) []byte {
	b = append(b, ticket...)
	if tag == (controller.Tag{}) {
		return b
	}
	return tag.AppendTo(append(b, '.'))
}

// CutTag reads what AppendTicket wrote. Text that does not end in a tag is returned whole.
func CutTag(text string) (ticket string, tag controller.Tag) {
	ticket, rest, _ := strings.Cut(text, ".")
	if tag, ok := controller.ParseTag(rest); ok {
		return ticket, tag
	}
	return text, controller.Tag{}
}

// A Daemon says which proxies to trust, and receives the reports made from their lines.
type Daemon interface {
	Trusts(proxy netip.Addr) bool
	// Redeem passes r to the ticket's target, and reports whether there is one. It does not keep r.
	Redeem(ticket string, r sampler.Report) bool
}

// A Result is what became of a line.
type Result uint8

// The results. Those from Unreadable on are faults.
const (
	Reported Result = iota
	Skipped         // the request was denied, or says nothing about the service
	Unreadable
	Untrusted
	UnknownTicket
	// Results is how many there are.
	Results
)

// String returns the result's name in metrics.
func (r Result) String() string {
	return [...]string{"reported", "skipped", "unreadable", "untrusted", "unknown_ticket"}[r]
}

var (
	errUntrusted = errors.New("its sender is not in server.trusted_proxies")
	errTicket    = errors.New("its ticket is not from a daemon with this api_token and target")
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

// Hear takes an entry from Envoy's gRPC stream rather than from a datagram. The entry is
// nil if it says nothing of the service, and report is nil if the log names no target.
func (r *Reader) Hear(e *Entry, report func(sampler.Report)) {
	switch {
	case report == nil:
		if r.counts[UnknownTicket].Add(1) == 1 {
			r.log.Warn("an access log from Envoy was ignored; more like it are only counted", "cause", "its log_name is not a target, nor a policy or domain that has one")
		}
	case e == nil || !e.news():
		r.counts[Skipped].Add(1)
	default:
		report(e.report())
		r.counts[Reported].Add(1)
	}
}

func (r *Reader) take(datagram []byte, from netip.Addr) (Result, error) {
	if !r.daemon.Trusts(from) {
		return Untrusted, errUntrusted
	}
	l, err := parse(datagram)
	switch {
	case err != nil:
		return Unreadable, err
	case !l.news():
		return Skipped, nil
	case !r.daemon.Redeem(l.ticket, l.report()):
		return UnknownTicket, errTicket
	}
	return Reported, nil
}

func (e Entry) report() (r sampler.Report) {
	failed := e.Status >= http.StatusInternalServerError // a client that left has 499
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
