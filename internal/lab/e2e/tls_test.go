package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestTLSListener(t *testing.T) {
	t.Parallel()
	cert := testkit.SelfSigned(t, "127.0.0.1")
	d := start(t, fmt.Sprintf("[server]\ntls_cert = %q\ntls_key = %q", cert.File, cert.KeyFile))
	if _, err := d.Check(t.Context(), "default", "k"); err == nil {
		t.Error("plain HTTP was answered")
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(readFile(t, cert.File)))
	d.URL, d.HTTP.Transport = strings.Replace(d.URL, "http", "https", 1), &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}
	testkit.Equal(t, "allowed over TLS", d.check("default", "k").Allowed, true)
}

// trusting is a CA file that holds all the certificates.
func trusting(t *testing.T, certs ...testkit.Certificate) (setting string) {
	t.Helper()
	var all string
	for _, c := range certs {
		all += readFile(t, c.File)
	}
	return fmt.Sprintf("ca_file = %q\n", configFile(t, all))
}

func TestTLSToOneRedis(t *testing.T) {
	t.Parallel()
	cert, port := testkit.SelfSigned(t, "127.0.0.1"), testbed.FreePort(t.Context())
	testkit.Redis(t, cert.RedisLines(port)...)
	config := adaptive + policyForEach(1) + redisAt(fmt.Sprint("rediss://127.0.0.1:", port))
	usesEveryCommand(start(t, config+trusting(t, cert)))
	contains(t, "the outage without the CA", start(t, config).status().Store.Outages[0].Cause, "certificate")
}

func TestATLSClusterThatAnnouncesAddresses(t *testing.T) {
	t.Parallel()
	cert, other := testkit.SelfSigned(t, "localhost"), testkit.SelfSigned(t, "other.test")
	var ports []int
	nodes := testkit.Cluster(t, 0, func() []string {
		ports = append(ports, testbed.FreePort(t.Context()))
		return cert.RedisLines(ports[len(ports)-1])
	})
	config := policyForEach(1) + redisAt(fmt.Sprint("rediss://localhost:", ports[0])) + "mode = 'cluster'\n" + trusting(t, cert, other)
	sources := func(d daemon) map[string]int {
		counts := map[string]int{}
		for key := range 60 {
			counts[d.peek("token_bucket", fmt.Sprint(key)).Source]++
		}
		return counts
	}
	testkit.Equal(t, "keys answered by Redis", sources(start(t, config))["redis"], 60)

	// This certificate is trusted too, but is for neither the node's address nor the URL's host.
	testkit.OK(t, nodes[1].Client.Do(t.Context(), "config", "set", "tls-cert-file", other.File, "tls-key-file", other.KeyFile).Err())
	d := start(t, config)
	testkit.Between(t, "keys of the node with the wrong name", sources(d)["fallback"], 5, 40)
	contains(t, "the outage", d.status().Store.Outages[0].Cause, "certificate")
}

func TestATLSSentinelThatAnnouncesAddresses(t *testing.T) {
	t.Parallel()
	cert, masterPort, port := testkit.SelfSigned(t, "localhost"), testbed.FreePort(t.Context()), testbed.FreePort(t.Context())
	testkit.Redis(t, cert.RedisLines(masterPort)...)
	testkit.Redis(t, append(cert.RedisLines(port), fmt.Sprintf("sentinel monitor main 127.0.0.1 %d 1", masterPort))...)
	url := fmt.Sprintf("rediss://localhost:%d?master_name=main", port)
	usesEveryCommand(start(t, adaptive+policyForEach(1)+redisAt(url)+"mode = 'sentinel'\n"+trusting(t, cert)))
}

func TestARedisThatAsksForAClientCertificate(t *testing.T) {
	t.Parallel()
	cert, port := testkit.SelfSigned(t, "127.0.0.1"), testbed.FreePort(t.Context())
	first, second := testkit.SelfSigned(t, "first.test"), testkit.SelfSigned(t, "second.test")
	server := testkit.Redis(t, append(cert.RedisLines(port), "tls-auth-clients yes", "tls-ca-cert-file "+first.File)...)
	config := adaptive + policyForEach(1) + redisAt(fmt.Sprint("rediss://127.0.0.1:", port)) + trusting(t, cert)
	showing := func(c testkit.Certificate) string {
		return fmt.Sprintf("cert_file = %q\nkey_file = %q\n", c.File, c.KeyFile)
	}
	cause := func(d daemon) string { return d.status().Store.Outages[0].Cause }
	contains(t, "the outage without one", cause(start(t, config)), "set redis.cert_file and redis.key_file")
	contains(t, "the outage with another", cause(start(t, config+showing(second))), "a CA that Redis does not trust")
	d := start(t, config+showing(first))
	usesEveryCommand(d)

	reconnect := func(what string) {
		testkit.OK(t, server.Client.Do(t.Context(), "client", "kill", "type", "normal").Err())
		testkit.Eventually(t, what, func() bool { return d.peek("token_bucket", "k").Source == "redis" })
	}
	writeFile(t, first.File, readFile(t, second.File))
	reconnect("it connects halfway through a rotation")
	writeFile(t, first.KeyFile, readFile(t, second.KeyFile))
	testkit.OK(t, server.Client.ConfigSet(t.Context(), "tls-ca-cert-file", second.File).Err())
	reconnect("it connects with the new certificate")

	testkit.OK(t, server.Client.ConfigSet(t.Context(), "tls-auth-clients", "optional").Err())
	testkit.Equal(t, "where a certificate is optional", start(t, config).peek("token_bucket", "k").Source, "redis")
}
