package httpapi

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/config"
)

// An addressWarning is a reason to think that many clients are being counted as one.
type addressWarning uint8

const (
	noWarning addressWarning = iota
	untrustedHop
	unreadableHop
	replacedHops
	otherHeader
	unreadableKey
	addressWarnings
)

var addressWarningTexts = [addressWarnings]string{
	untrustedHop:  "a forwarding header came from a peer that is not in server.trusted_proxies, so it was ignored; if that is a proxy, all its clients share one bucket until it is added",
	unreadableHop: "a trusted proxy's forwarding header has a hop that is not an address, so its clients share the proxy's bucket",
	replacedHops:  "the proxy got X-Forwarded-For from a peer that it does not trust; if that is a load balancer, all its clients share one bucket until the proxy trusts it",
	otherHeader:   "a trusted proxy sent one of Forwarded and X-Forwarded-For, but server.forwarding_header names the other, so its clients share one bucket",
	unreadableKey: "a policy's key_header does not hold one address, so the client's address was used instead, which many clients may share behind a proxy",
}

// warned records which warnings have been logged. Each is logged only once, because any client can
// cause some of them.
type warned [addressWarnings]atomic.Bool

func (s *Server) warn(d addressWarning, c *fasthttp.RequestCtx) {
	if d != noWarning && !s.warned[d].Load() && !s.warned[d].Swap(true) {
		s.log.Warn(addressWarningTexts[d]+"; this is logged only once", "peer", c.RemoteIP().String())
	}
}

// client returns the address of the client that a proxy asks about.
func (s *Server) client(c *fasthttp.RequestCtx) netip.Addr {
	server, h := &s.engine.Config().Server, &c.Request.Header
	peer, _ := netip.AddrFromSlice(c.RemoteIP())
	hops, other := list(h.PeekAll("X-Forwarded-For")), "Forwarded"
	if server.UseForwarded {
		hops, other = forwardedFor(list(h.PeekAll("Forwarded"))), "X-Forwarded-For"
	}
	addr, d := clientAddress(peer.Unmap(), hops, server)
	switch replaced := h.Peek("X-Original-Forwarded-For"); {
	case d != noWarning:
	case len(hops) == 0 && len(h.Peek(other)) > 0:
		d = otherHeader
	case len(replaced) > 0 && !server.UseForwarded && !bytes.Contains(replaced, addr.AppendTo(nil)):
		d = replacedHops
	}
	s.warn(d, c)
	return addr
}

// clientAddress walks the hops back from the peer for as long as each is a trusted proxy.
// Hops further left are ignored, because the client could have written them.
func clientAddress(peer netip.Addr, hops []string, server *config.Server) (netip.Addr, addressWarning) {
	for _, hop := range slices.Backward(hops) {
		if !server.Trusts(peer) {
			return peer, untrustedHop
		}
		addr, ok := config.ParseAddress(hop)
		if !ok {
			return peer, unreadableHop
		}
		peer = addr
	}
	return peer, noWarning
}

// list splits a header's lines at their commas. It ignores quotes, because a client could
// leave one open to swallow the hop that a proxy adds, and no address has a comma.
func list(lines [][]byte) (items []string) {
	for _, line := range lines {
		for item := range strings.SplitSeq(string(line), ",") {
			item = strings.TrimSpace(item)
			if item != "" {
				items = append(items, item)
			}
		}
	}
	return items
}

// forwardedFor replaces each element of a Forwarded header (RFC 7239) with its "for", or "".
func forwardedFor(elements []string) []string {
	for i, element := range elements {
		elements[i] = ""
		for pair := range strings.SplitSeq(element, ";") {
			if name, value, _ := strings.Cut(strings.TrimSpace(pair), "="); strings.EqualFold(name, "for") {
				elements[i], _, _ = strings.Cut(strings.Trim(value, `"`), ":_") // a port may be obfuscated
				break
			}
		}
	}
	return elements
}
