package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/adaptived/adaptived/internal/keylist"
)

// No message here quotes an entry: keys are often secrets, and the line says which it is.

var (
	starredNet = regexp.MustCompile(`^(\d{1,3}\.[\d.*]*|[\da-fA-F]{4}:[\da-fA-F:*]*)$`)
	brokenNet  = regexp.MustCompile(`^(\d+(\.\d+){1,3}/\d+|\d+(\.\d+){3}( ?- ?[\d.]+)?|[\da-fA-F]*(:[\da-fA-F]*){2,}/\d+)$`)
	regexpLike = regexp.MustCompile(`^\^|\*\$$|\\[dw.]|\[\w-\w`)
)

// entry reads one entry of deny, exempt or overrides. A warning that is not "" says why the entry may
// never match.
func (p *Policy) entry(text string) (e keylist.Entry, warning string, err error) {
	net, notNet := parseNet(text)
	switch {
	case p.ByAddress && notNet != nil:
		return e, "", errors.New(`with key_type = "ip", this is not an address or a CIDR such as "10.0.0.0/8"`)
	case p.ByAddress:
		return keylist.Entry{Text: net.String(), Net: net}, "", nil
	case notNet == nil:
		e.Net = net
	case starredNet.MatchString(text) && strings.Contains(text, "*") && p.KeyHeader != "":
		warning = `this matches what any client may write in key_header, not where it comes from: for addresses, write a CIDR such as "10.0.0.0/8"`
	case brokenNet.MatchString(text):
		warning = `this is not an address or a CIDR such as "10.0.0.0/8", so it matches only a key with exactly this text`
	case regexpLike.MatchString(text):
		warning = "this looks like a regular expression, but only * is special here"
	case p.KeyHeader != "" && !p.FoldKeys && text != strings.TrimSpace(text):
		warning = "this begins or ends with a space, which a header never does"
	case len(strings.ReplaceAll(text, "*", "")) > MaxKey && p.KeyHeader == "":
		warning = "this is longer than a key can be"
	}
	e.Text = string(p.Spell([]byte(text)))
	return e, warning, nil
}

// eachEntry calls add with the valid entries of the list under key.
func (p *Policy) eachEntry(t *table, key string, add func(e keylist.Entry, line int)) {
	for _, n := range t.list(key) {
		text, ok := readNode(t, key, n, notEmpty)
		e, warning, err := p.entry(text)
		t.warnAt(n.line, key, warning)
		switch {
		case ok && err != nil:
			t.faults.add(n.line, t.pathTo(key)+": "+err.Error())
		case ok:
			add(e, n.line)
		}
	}
}

func (p *Policy) readLists(t *table) {
	p.eachEntry(t, "exempt", func(e keylist.Entry, _ int) { p.Exempt.Add(e) })
	p.eachEntry(t, "deny", func(e keylist.Entry, line int) {
		if p.Exempt.Has(e) {
			t.faults.add(line, t.pathTo("deny")+": this entry is also exempt: remove one of the two")
		}
		p.Deny.Add(e)
	})
}

// covering returns the entry of a list that matches every key that e matches.
func covering(list *keylist.List, e keylist.Entry) keylist.Match {
	return list.Key([]byte(e.Text), true).Or(list.Net(e.Net))
}

func (p *Policy) readOverrides(t *table, policies []Policy) {
	t.anyKey = true
	p.Overrides = map[string]string{}
	var names []string
	for _, other := range policies {
		names = append(names, other.Name)
	}
	for _, key := range t.keys {
		n := t.fields[key]
		e, warning, err := p.entry(key)
		if p.ByAddress && err == nil && e.Net.Bits() > clientBits { // one client has one policy
			e.Net = ClientNet(e.Net.Addr())
			e.Text = e.Net.String()
		}
		var fault string
		switch i := slices.Index(names, n.text); {
		case n.fields != nil || n.items != nil:
			fault = `each entry is "key" = "policy", with quotes around a key that has dots`
		case err != nil:
			fault = err.Error()
		case i < 0:
			fault = "a key is sent to a policy that does not exist; " + Suggest(n.text, names)
		case n.text == p.Name:
			fault = "a key is sent to the policy that it is already in: remove the entry"
		case policies[i].ByAddress && !e.Net.IsValid():
			fault = fmt.Sprintf(`policy %q has key_type = "ip", and this key is not an address`, n.text)
		default:
			var clash string
			fault, clash = p.addOverride(key, e, n.text)
			t.warnAt(n.line, "", cmp.Or(warning, clash))
		}
		if fault != "" {
			t.faults.add(n.line, t.path+": "+fault)
		}
	}
}

// addOverride adds an override, and says why it would never apply, if so. Entries that
// clash as written are a fault. Entries that clash only after respelling are a warning,
// except that a clash with deny is always a fault.
func (p *Policy) addOverride(written string, e keylist.Entry, policy string) (fault, warning string) {
	const exempt, twice = "a key is also exempt, so its override would never apply: remove one of the two", "two keys are the same client: keep one"
	added := !p.Overridden.Has(e)
	p.Overridden.Add(e)
	if p.Overrides[e.Text] == "" {
		p.Overrides[e.Text] = policy
	}
	switch {
	case !added && p.ByAddress:
		return twice, ""
	case !added:
		return "", twice
	case p.ByAddress && p.Exempt.Net(e.Net).Found(), !p.ByAddress && !p.hasScheme && p.Exempt.Key([]byte(written), true).Found():
		return exempt, ""
	case covering(&p.Exempt, e).Found():
		return "", exempt
	case covering(&p.Deny, e).Found():
		return "a key is also denied, so its override would never apply: remove one of the two", ""
	}
	return "", ""
}

// checkChains reports an override that sends a key to a policy that overrides the same key again.
func (p *Policy) checkChains(t *table, policies []Policy) {
	const chain = "a key goes to %q, which sends it on to %q: overrides do not chain, so name the last policy here"
	for i := range policies {
		next := &policies[i]
		var fault, warning string
		for key, name := range p.Overrides {
			if name != next.Name || next.Overridden.Len() == 0 {
				continue
			}
			e, _, _ := next.entry(key)
			if m := covering(&next.Overridden, e); next.Overrides[key] != "" && !next.hasScheme && !p.hasScheme {
				fault = fmt.Sprintf(chain, name, next.Overrides[key])
			} else if m.Found() {
				warning = fmt.Sprintf(chain, name, next.Overrides[m.Entry])
			}
		}
		if fault != "" {
			t.faultf("overrides", "%s", fault)
		} else if warning != "" {
			t.warnAt(t.fields["overrides"].line, "overrides", warning)
		}
	}
}
