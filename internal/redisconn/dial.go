package redisconn

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"slices"
	"time"
)

// A dialer opens connections to every server of a deployment.
type dialer struct {
	timeout    time.Duration
	tls        *tls.Config // nil without TLS
	hosts      []string    // the URL's
	clientCert keyPair
}

// keepAlive finds a dead peer within a minute.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 30 * time.Second, Interval: 5 * time.Second, Count: 3}

func newDialer(timeout time.Duration, config *tls.Config, o Options, addrs []string) (*dialer, error) {
	d := &dialer{timeout: timeout, tls: config, clientCert: keyPair{certFile: o.CertFile, keyFile: o.KeyFile}}
	for _, addr := range addrs {
		host, _, _ := net.SplitHostPort(addr)
		d.hosts = append(d.hosts, host)
	}
	if _, err := d.clientCert.load(); err != nil {
		return nil, err
	}
	if config == nil || o.CAFile == "" {
		return d, nil
	}
	pem, err := os.ReadFile(o.CAFile)
	if err != nil {
		return nil, fmt.Errorf("redis.ca_file: %w", err)
	}
	config.RootCAs = x509.NewCertPool()
	if !config.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("redis.ca_file: no PEM certificate in %s", o.CAFile)
	}
	return d, nil
}

func (d *dialer) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	plain := &net.Dialer{Timeout: d.timeout, KeepAliveConfig: keepAlive}
	if d.tls == nil {
		return plain.DialContext(ctx, network, addr)
	}
	w, config := &watchedTLS{clientCert: &d.clientCert}, d.configFor(addr)
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		w.awaitingAccept.Store(true)
		return d.clientCert.load()
	}
	conn, err := (&tls.Dialer{NetDialer: plain, Config: config}).DialContext(ctx, network, addr)
	if err != nil {
		return nil, w.explain(err)
	}
	w.Conn = conn.(*tls.Conn)
	return w, nil
}

// configFor accepts a certificate for the address, or for a host in the URL. A
// Cluster or Sentinel usually announces IP addresses, which no certificate names.
func (d *dialer) configFor(addr string) *tls.Config {
	host, _, _ := net.SplitHostPort(addr)
	config := d.tls.Clone()
	config.ServerName = host
	if slices.Contains(d.hosts, host) || config.InsecureSkipVerify {
		return config
	}
	if net.ParseIP(host) != nil {
		config.ServerName = d.hosts[0] // for a server that chooses its certificate by name
	}
	config.InsecureSkipVerify = true // crypto/tls can check only one name, so verify does it all
	config.VerifyConnection = func(state tls.ConnectionState) error {
		return verify(state.PeerCertificates, config.RootCAs, append([]string{host}, d.hosts...))
	}
	return config
}

// verify checks that a server's chain, which is never empty, is trusted for one of the names.
func verify(chain []*x509.Certificate, roots *x509.CertPool, names []string) error {
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, certificate := range chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	options.DNSName = names[max(0, slices.IndexFunc(names, func(name string) bool { return chain[0].VerifyHostname(name) == nil }))]
	_, err := chain[0].Verify(options)
	return err
}
