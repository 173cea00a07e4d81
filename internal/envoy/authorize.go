package envoy

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/adaptived/adaptived/internal/config"
)

// askingForCertificates returns a config that verifies a client's certificate, if the client presents
// one, against the current CAs. It does not require a certificate, because a token is enough and a
// health check needs neither.
func (s *Server) askingForCertificates(base *tls.Config) *tls.Config {
	secure := base.Clone()
	secure.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		c := base.Clone()
		if cas := s.engine.Config().Envoy.Clients.CAs; cas != nil {
			c.ClientAuth, c.ClientCAs = tls.VerifyClientCertIfGiven, x509.NewCertPool()
			for _, ca := range cas {
				c.ClientCAs.AddCert(ca)
			}
		}
		return c, nil
	}
	return secure
}

// authorize admits a call with the token or a client's certificate, or any call if the config has neither.
func (s *Server) authorize(ctx context.Context) error {
	cfg := s.engine.Config()
	token, clients := cfg.Server.APIToken, &cfg.Envoy.Clients
	header := func(name string) []byte {
		return []byte(strings.Join(metadata.ValueFromIncomingContext(ctx, name), ","))
	}
	switch {
	case token == "" && clients.CAs == nil,
		token != "" && config.PresentsToken(header(config.TokenHeader), header("authorization"), token),
		slices.ContainsFunc(verifiedChains(ctx), clients.Admits):
		return nil
	case clients.CAs != nil:
		return status.Error(codes.Unauthenticated, "show a certificate that envoy.client_ca_file and envoy.client_names allow, or send the api_token if there is one")
	}
	return status.Error(codes.Unauthenticated, "send the api_token as a bearer token or in x-adaptived-token")
}

func verifiedChains(ctx context.Context) [][]*x509.Certificate {
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(credentials.TLSInfo); ok {
			return info.State.VerifiedChains
		}
	}
	return nil
}
