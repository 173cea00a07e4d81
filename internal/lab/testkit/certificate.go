package testkit

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// A Certificate is a self-signed one, in PEM files.
type Certificate struct{ File, KeyFile string }

// SelfSigned writes a certificate for one host name or IP address.
func SelfSigned(tb testing.TB, host string) Certificate {
	tb.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	OK(tb, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), DNSNames: []string{host}}
	if ip := net.ParseIP(host); ip != nil {
		template.DNSNames, template.IPAddresses = nil, []net.IP{ip}
	}
	template.Subject.CommonName = "test"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	OK(tb, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	OK(tb, err)
	write := func(kind string, der []byte) string {
		path := filepath.Join(tb.TempDir(), "pem")
		OK(tb, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	return Certificate{write("CERTIFICATE", cert), write("PRIVATE KEY", private)}
}

// RedisLines make a Redis serve TLS on a port, and use it towards other servers.
func (c Certificate) RedisLines(port int) []string {
	return []string{
		fmt.Sprint("tls-port ", port), "tls-cert-file " + c.File, "tls-key-file " + c.KeyFile, "tls-ca-cert-file " + c.File,
		"tls-auth-clients no", "tls-replication yes", "tls-cluster yes",
	}
}
