package httpapi

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestClientAddress(t *testing.T) {
	server := &config.Server{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	const xff, forwarded = false, true
	for _, c := range []struct {
		forwarded          bool
		peer, header, want string
		addressWarning     addressWarning
	}{
		{xff, "192.0.2.1", "", "192.0.2.1", noWarning},
		{xff, "192.0.2.1", "198.51.100.1", "192.0.2.1", untrustedHop},
		{xff, "10.0.0.1", "", "10.0.0.1", noWarning},
		{xff, "10.0.0.1", "203.0.113.9, 198.51.100.1, 10.0.0.2", "198.51.100.1", untrustedHop},
		{xff, "10.0.0.1", "203.0.113.9|[2001:db8::1]:443|::ffff:10.0.0.2", "2001:db8::1", untrustedHop},
		{xff, "10.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3", noWarning},
		{xff, "10.0.0.1", "203.0.113.9, unknown", "10.0.0.1", unreadableHop},
		{forwarded, "10.0.0.1", `for=198.51.100.1;proto=https, by=x; For="10.0.0.2:80"`, "198.51.100.1", noWarning},
		{forwarded, "10.0.0.1", `for="[2001:db8::1]:_port"`, "2001:db8::1", noWarning},
		{forwarded, "10.0.0.1", `for=203.0.113.9;x=", for=198.51.100.1`, "198.51.100.1", untrustedHop},
		{forwarded, "10.0.0.1", `for=203.0.113.9|for=_hidden`, "10.0.0.1", unreadableHop},
		{forwarded, "10.0.0.1", `for=203.0.113.9, proto=https`, "10.0.0.1", unreadableHop},
	} {
		hops := list(bytes.Split([]byte(c.header), []byte("|")))
		if c.forwarded {
			hops = forwardedFor(hops)
		}
		addr, addressWarning := clientAddress(netip.MustParseAddr(c.peer), hops, server)
		testkit.Equal(t, c.header, addr.String(), c.want)
		testkit.Equal(t, "the doubt of "+c.header, addressWarning, c.addressWarning)
	}
}
