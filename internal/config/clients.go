package config

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"slices"
)

// Clients says which client certificates the gRPC listener accepts in place of the API token.
type Clients struct {
	CAs   []*x509.Certificate // nil if no certificate is accepted
	names []string            // nil if any name is accepted
}

func readClients(t *table, hasTLS bool) Clients {
	c := Clients{CAs: read(t, "client_ca_file", nil, t.certificates), names: readAll(t, "client_names", notEmpty)}
	if t.has("client_ca_file") && !hasTLS {
		t.faultf("client_ca_file", "has no effect without TLS: set server.tls_cert and server.tls_key")
	}
	if t.has("client_names") && (!t.has("client_ca_file") || len(c.names) == 0) {
		t.faultf("client_names", "needs client_ca_file, and at least one name")
	}
	return c
}

// certificates reads a PEM file, and watches it for changes.
func (t *table) certificates(path string) (all []*x509.Certificate, err error) {
	path, _ = t.resolve(path)
	text, err := t.secretFile(path, verbatim)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		all = append(all, certificate)
	}
	if all == nil {
		return nil, errors.New(path + " holds no PEM certificate")
	}
	return all, nil
}

// Admits reports whether a chain that a handshake verified belongs to an allowed client. It checks the
// root again, because a reload can remove a CA while the connection is still open.
func (c *Clients) Admits(chain []*x509.Certificate) bool {
	named := func(name string) bool {
		return slices.Contains(chain[0].DNSNames, name) || slices.ContainsFunc(chain[0].URIs, func(u *url.URL) bool { return u.String() == name })
	}
	return slices.ContainsFunc(c.CAs, chain[len(chain)-1].Equal) && (c.names == nil || slices.ContainsFunc(c.names, named))
}
