package engine

import (
	"net/netip"

	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/sampler"
)

// tickets maps targets to their tickets and back. A proxy writes a ticket in its access
// log to name the target: see package accesslog.
type tickets struct {
	byTarget map[string]string
	targets  map[string]*Target
}

func issueTickets(apiToken string, targets []*Target) tickets {
	all := tickets{map[string]string{}, map[string]*Target{}}
	for _, t := range targets {
		ticket := accesslog.TargetTicket(apiToken, t.Name)
		all.byTarget[t.Name], all.targets[ticket] = ticket, t
	}
	return all
}

// Ticket returns the named target's ticket, or "" if access logs are off or there is no such target.
func (e *Engine) Ticket(target string) string { return e.live.Load().tickets.byTarget[target] }

// Redeem passes r to the ticket's target, and reports whether that target exists.
func (e *Engine) Redeem(ticket string, r sampler.Report) bool {
	t := e.live.Load().tickets.targets[ticket]
	if t != nil {
		t.Report(r)
	}
	return t != nil
}

// Trusts reports whether an address is a trusted proxy's.
func (e *Engine) Trusts(proxy netip.Addr) bool { return e.Config().Server.Trusts(proxy) }

// Listens reports whether the daemon accepts access logs over UDP, and whether it does over gRPC.
func (e *Engine) Listens() (udp, grpc bool) {
	return e.initial.Server.AccessLogs, e.initial.Envoy.Listen != ""
}
