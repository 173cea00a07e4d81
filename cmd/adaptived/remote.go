package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/internal/config"
)

const (
	remoteTimeout = 15 * time.Second
	maxAnswer     = 1 << 20
)

// A remote is a running daemon that a command calls.
type remote struct {
	url, token string
	tls        *tls.Config
}

func addURLFlag(cmd *cobra.Command) {
	cmd.Flags().String("url", "", "the daemon's URL (default $ADAPTIVED_URL, else the config's server.listen)")
}

func findDaemon(cmd *cobra.Command) (*remote, error) {
	cfg, _, err := load(cmd)
	if err != nil {
		return nil, err
	}
	d := &remote{url: givenURL(cmd), token: cfg.Server.AdminToken}
	if d.url != "" {
		return d, nil
	}
	address := dialAddress(cfg.Server.Listen)
	d.url = "http://" + address
	if cfg.Server.TLSCert != "" {
		d.url = "https://" + address
		d.tls, err = trustOnly(cfg.Server.TLSCert)
	}
	return d, err
}

// givenURL returns the URL from the flag or the environment, or "" if neither gives one.
func givenURL(cmd *cobra.Command) string {
	given := setting(cmd, "url", "ADAPTIVED_URL")
	if given == nil {
		return ""
	}
	url := strings.TrimRight(*given, "/")
	if !strings.Contains(url, "://") {
		return "http://" + url
	}
	return url
}

// dialAddress returns the address at which this machine reaches a daemon with the given listen address.
func dialAddress(listen string) string {
	host, port, _ := net.SplitHostPort(listen)
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

// trustOnly returns a TLS config that accepts only the certificate in certFile. Host names
// are not checked, because the certificate need not name the address that the daemon
// listens on.
func trustOnly(certFile string) (*tls.Config, error) {
	text, err := config.ReadFile(certFile)
	if err != nil {
		return nil, config.Advise(err)
	}
	block, text := pem.Decode(text)
	for block != nil && block.Type != "CERTIFICATE" {
		block, text = pem.Decode(text)
	}
	return &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(state tls.ConnectionState) error {
		if block == nil || !state.PeerCertificates[0].Equal(&x509.Certificate{Raw: block.Bytes}) {
			return errors.New("the daemon's certificate is not the one in " + certFile)
		}
		return nil
	}}, nil
}

// call sends a request and returns the answer's body. Any status but 200 is an error.
func (d *remote) call(ctx context.Context, method, path string, body io.Reader) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, d.url+path, body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+d.token)
	resp, err := (&http.Client{Timeout: remoteTimeout, Transport: &http.Transport{TLSClientConfig: d.tls}}).Do(req)
	if err != nil {
		return nil, fmt.Errorf("%w; is the daemon running? Give its address with --url", err)
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer))
	if err != nil || resp.StatusCode == http.StatusOK {
		return answer, err
	}
	var problem struct{ Message string }
	// If the body has no message, the HTTP status is reported instead.
	_ = json.Unmarshal(answer, &problem)
	if resp.StatusCode == http.StatusUnauthorized {
		problem.Message = "the admin token is wrong or missing: set ADAPTIVED_ADMIN_TOKEN, or name the daemon's config with --config"
	}
	return nil, errors.New(cmp.Or(problem.Message, "the daemon answered "+resp.Status))
}
