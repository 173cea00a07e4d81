package config

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/adaptived/adaptived/internal/redisconn"
)

func readServer(t *table, o Overrides) Server {
	s := Server{
		Listen:         read(t, "listen", "127.0.0.1:8080", parseListen),
		APIToken:       t.secret("api_token", parseToken, o.APIToken, "ADAPTIVED_API_TOKEN"),
		AdminToken:     t.secret("admin_token", parseToken, o.AdminToken, "ADAPTIVED_ADMIN_TOKEN"),
		Headers:        Headers{XRateLimit: true, IETF: true},
		TrustedProxies: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")},
		UseForwarded:   read(t, "forwarding_header", "X-Forwarded-For", oneOf("X-Forwarded-For", "Forwarded")) == "Forwarded",
		AccessLogs:     read(t, "access_logs", false, oneOf(true, false)),
		TLSCert:        t.file("tls_cert"),
		TLSKey:         t.file("tls_key"),
		LogLevel:       read(t, "log_level", slog.LevelInfo, oneOf(slog.LevelDebug, slog.LevelInfo, slog.LevelWarn, slog.LevelError)),
		LogJSON:        read(t, "log_format", "text", oneOf("text", "json")) == "json",
		Drain:          read(t, "drain", 0, DurationIn(0, 10*time.Minute)),
	}
	if o.Listen != nil {
		var err error
		if s.Listen, err = parseListen(*o.Listen); err != nil {
			t.faults.add(0, "--listen or ADAPTIVED_LISTEN: "+err.Error())
		}
	}
	if t.has("headers") {
		s.Headers = Headers{}
	}
	for _, family := range readAll(t, "headers", oneOf("x-ratelimit", "ietf", "ietf-06")) {
		s.Headers.XRateLimit = s.Headers.XRateLimit || family == "x-ratelimit"
		s.Headers.IETF = s.Headers.IETF || family == "ietf"
		s.Headers.IETF06 = s.Headers.IETF06 || family == "ietf-06"
	}
	if t.has("trusted_proxies") {
		s.TrustedProxies = readAll(t, "trusted_proxies", parseNet)
	}
	if s.AccessLogs && len(s.TrustedProxies) == 0 {
		t.faultf("access_logs", "logs are accepted only from trusted_proxies, which is empty: add the proxy's address")
	}
	if (s.TLSCert == "") != (s.TLSKey == "") {
		t.faultf("", "TLS needs both tls_cert and tls_key")
	}
	if s.AdminToken != "" && s.AdminToken == s.APIToken {
		t.faultf("admin_token", "is the same as api_token, so every service could pin and reset: choose another")
	}
	return s
}

func parseListen(text string) (string, error) {
	text = strings.TrimSpace(text)
	_, port, err := net.SplitHostPort(text)
	if _, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil {
		return "", fmt.Errorf(`%q is not a host and port, such as "127.0.0.1:8080", or ":8080" for every interface`, text)
	}
	return text, nil
}

// parseToken trims the newline that a token read from a file often has.
func parseToken(text string) (string, error) {
	token := strings.TrimSpace(text)
	if strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) || token == "" && text != "" {
		return "", errors.New("a token travels in a header, so it must be printable ASCII")
	}
	return token, nil
}

func readRedis(t *table, o Overrides) redisconn.Options {
	r := redisconn.Options{
		Mode:    read(t, "mode", redisconn.Single, oneOf(redisconn.Single, redisconn.Sentinel, redisconn.Cluster)),
		Timeout: read(t, "timeout", 100*time.Millisecond, DurationIn(time.Millisecond, 5*time.Second)),
		Prefix:  read(t, "prefix", "adaptived", parsePrefix),

		CAFile: t.file("ca_file"), CertFile: t.file("cert_file"), KeyFile: t.file("key_file"),

		NoCrossSlot: !read(t, "cross_slot", true, oneOf(true, false)),
	}
	parseURL := func(text string) (string, error) {
		candidate := r
		candidate.URL = strings.TrimSpace(text)
		if candidate.URL == "" {
			return "", nil
		}
		return candidate.URL, candidate.Check()
	}
	r.URL = t.secret("url", parseURL, o.RedisURL, "ADAPTIVED_REDIS_URL")
	if r.Mode != redisconn.Single && !t.has("url") && !t.has("url_file") && o.RedisURL == (Secret{}) {
		t.faultf("mode", "%q needs a url, here or from --redis or ADAPTIVED_REDIS_URL", r.Mode)
	}
	for key, path := range map[string]string{"ca_file": r.CAFile, "cert_file": r.CertFile} {
		if path != "" && r.URL != "" && !strings.HasPrefix(r.URL, "rediss:") {
			t.faultf(key, "has no effect without TLS: start the url with rediss://")
		}
	}
	if (r.CertFile == "") != (r.KeyFile == "") {
		t.faultf("", "a client certificate needs both cert_file and key_file")
	}
	return r
}

func parsePrefix(text string) (string, error) {
	if strings.ContainsAny(text, "{}") {
		return "", errors.New("braces would put every key in one Cluster slot: leave them out")
	}
	return parseName(text)
}

func readFallback(t *table) Fallback {
	return Fallback{
		MaxKeys: int(read(t, "max_keys", 100_000, wholeIn(16, 100_000_000))),
		Split:   read(t, "share", "split", oneOf("split", "full")) == "split",
	}
}
