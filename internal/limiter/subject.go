package limiter

import (
	"bytes"
	"cmp"
	"net/netip"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/keylist"
)

// A subject is a check with its policy and key worked out.
type subject struct {
	*Scaled
	key       buckets.Key
	cost      int64
	listed    Reason // Exempt or Blocked; otherwise OK
	admitOnly bool

	answer   Decision // under this subject's policy alone
	answered bool
}

func (s *subject) same(o subject) bool {
	return o.key == s.key && o.listed == s.listed && o.admitOnly == s.admitOnly
}

// decide stores d as the subject's answer, and returns it. Under a shadow policy, a denial becomes
// Shadow.
func (s *subject) decide(d Decision) Decision {
	if s.Policy.Shadow && !d.Reason.Allows() {
		d.Reason, d.RetryAfter = Shadow, 0
	}
	s.answer, s.answered = d, true
	return d
}

// An identity is the client that a check is about.
type identity struct {
	key    []byte
	origin Origin
	addr   netip.Addr // the client's, if it is known
	// hasKeyHeader reports that the policy has a key_header. A service may pass that header on as
	// the key, so a key that looks like an address gets no exemption or override from a
	// network entry.
	hasKeyHeader bool
}

// A Rule is the entry of a policy's list that applies to a key.
type Rule struct {
	Policy string
	List   string // "deny", "exempt" or "overrides"; "" if there is no rule
	Entry  string
}

// resolve works out a check's subject. It also returns the rules that applied: first the
// named policy's, and then that of the policy to which an override sent the key.
// A check that is skipped is exempt, whatever its key.
func (rs *ruleSet) resolve(c *Check, skip bool) (s subject, rules [2]Rule, err error) {
	s.cost, s.admitOnly = c.Cost, c.AdmitOnly
	p := c.Under
	if p == nil {
		if p, err = rs.find(c.Policy); err != nil {
			return s, rules, err
		}
	}
	effective, err := rs.withSupplied(p, joinSupplied(c.Limits))
	if err != nil {
		return s, rules, err
	}
	if skip {
		s.listed = Exempt
	}
	if skip || c.Under != nil {
		s.Scaled, s.key = effective.InForce(), buckets.NewKey(cmp.Or(p.Space, p.Name), c.Key)
		return s, rules, nil
	}
	who := identity{key: c.Key, origin: c.Origin, addr: c.Peer, hasKeyHeader: p.KeyHeader != ""}
	if err := p.normalize(&who); err != nil {
		return s, rules, err
	}
	s.listed, rules[0] = p.listing(&who)
	if s.listed == OK && p.Overridden.Len() > 0 {
		if m := who.findIn(&p.Overridden, p); m.Found() {
			from := p
			p, rules[0] = rs.byName[p.Overrides[m.Entry]], Rule{p.Name, "overrides", m.Entry}
			if err := p.adopt(&who, from); err != nil {
				return s, rules, err
			}
			s.listed, rules[1] = p.listing(&who)
			effective = p // the operator's override wins over caller-supplied limits
		}
	}
	s.Scaled, s.key = effective.InForce(), p.keyOf(&who, c.Preflight)
	return s, rules, nil
}

// normalize rewrites a key in the policy's spelling, and parses its address if the policy needs one.
func (p *Policy) normalize(who *identity) error {
	hasNets := p.Deny.HasNets() || p.Exempt.HasNets() || p.Overridden.HasNets()
	switch {
	case who.addr.IsValid():
	case p.ByAddress || who.origin == Keyless:
		who.addr, _ = config.ParseAddress(string(who.key))
	case hasNets && who.origin == FromService && bytes.ContainsAny(who.key, ".:"):
		addr, _ := netip.ParseAddr(string(who.key)) // accepts no port, because a key such as "10.0.0.1:42" may not be an address
		who.addr = addr.Unmap().WithZone("")
	}
	switch {
	case p.ByAddress && !who.addr.IsValid() && who.origin == FromHeader:
		who.addr = netip.IPv4Unspecified() // an error would let the client that wrote the key through
	case p.ByAddress && !who.addr.IsValid():
		return &NotAddressError{p.Name}
	case p.ByAddress:
	case who.origin == Keyless:
		who.key = config.ClientNet(who.addr).Addr().AppendTo(nil)
	default:
		who.key = p.Spell(who.key)
	}
	return nil
}

// adopt prepares a key that an override in the policy from has sent to p.
func (p *Policy) adopt(who *identity, from *Policy) error {
	if from.ByAddress { // all addresses of an IPv6 /64 must stay one key
		who.key, who.hasKeyHeader = config.ClientNet(who.addr).Addr().AppendTo(nil), who.hasKeyHeader && who.origin == Keyless
	}
	return p.normalize(who)
}

// listing says whether the policy blocks or exempts a key. The more exact entry wins, and
// a denial wins a tie.
func (p *Policy) listing(who *identity) (Reason, Rule) {
	if p.Deny.Len()+p.Exempt.Len() == 0 {
		return OK, Rule{}
	}
	denial, exemption := p.Deny.Address(who.addr), who.findIn(&p.Exempt, p)
	if who.origin == FromHeader && denial.Found() {
		// A client in a denied network is blocked whatever key it sends, unless a smaller exempt
		// network holds its address.
		if !p.Exempt.Address(who.addr).Beats(denial) {
			return Blocked, Rule{p.Name, "deny", denial.Entry}
		}
		denial = keylist.Match{}
	}
	if !p.ByAddress {
		denial = denial.Or(p.Deny.Key(who.key, who.origin != FromHeader))
	}
	switch {
	case exemption.Beats(denial):
		return Exempt, Rule{p.Name, "exempt", exemption.Entry}
	case denial.Found():
		return Blocked, Rule{p.Name, "deny", denial.Entry}
	}
	return OK, Rule{}
}

// findIn finds the key's entry in a list of exemptions or overrides. A key from a header matches no
// address entry, because a client could otherwise gain an exemption by writing an address there.
func (who *identity) findIn(list *keylist.List, p *Policy) keylist.Match {
	switch {
	case p.ByAddress, who.origin == Keyless && who.hasKeyHeader:
		return list.Address(who.addr)
	case who.origin == FromHeader:
		if m := list.Key(who.key, false); !m.Found() || m.Entry == "*" || !config.IsAddress(string(who.key)) {
			return m
		}
		return keylist.Match{} // a header must not pose as an address to match a pattern such as 10.*
	case who.hasKeyHeader:
		return list.Key(who.key, true)
	}
	return list.Key(who.key, true).Or(list.Address(who.addr))
}

func (p *Policy) keyOf(who *identity, preflight bool) buckets.Key {
	space := p.Name
	if preflight {
		space = config.PreflightSpace + space
	}
	switch {
	case p.ByAddress:
		return buckets.NewKey(space, config.ClientNet(who.addr).Addr().AsSlice())
	case who.origin == Keyless && who.hasKeyHeader:
		return buckets.NewKey(config.KeylessSpace+space, who.key)
	}
	return buckets.NewKey(space, who.key)
}
