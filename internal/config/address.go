package config

import (
	"fmt"
	"net/netip"
	"strings"
)

// ParseAddress reads an IP address, with or without a port, brackets or a zone.
// An IPv4-mapped address is its IPv4 one.
func ParseAddress(text string) (netip.Addr, bool) {
	text = strings.TrimSpace(text)
	addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
	if err != nil {
		withPort, err := netip.ParseAddrPort(text)
		if err != nil {
			return netip.Addr{}, false
		}
		addr = withPort.Addr()
	}
	return addr.Unmap().WithZone(""), true
}

// IsAddress reports whether [ParseAddress] can read text.
func IsAddress(text string) bool {
	_, ok := ParseAddress(text)
	return ok
}

const clientBits = 64

// ClientNet returns what counts as one client: an IPv4 address, or an IPv6 /64.
func ClientNet(addr netip.Addr) netip.Prefix {
	return netip.PrefixFrom(addr, min(addr.BitLen(), clientBits)).Masked()
}

// parseNet reads a CIDR, or one address.
func parseNet(text string) (netip.Prefix, error) {
	if addr, ok := ParseAddress(text); ok {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	p, err := netip.ParsePrefix(strings.TrimSpace(text))
	if err != nil {
		return p, fmt.Errorf(`%q is not an address or a CIDR such as "10.0.0.0/8"`, text)
	}
	if p.Addr().Is4In6() && p.Bits() >= 96 {
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p.Masked(), nil
}
