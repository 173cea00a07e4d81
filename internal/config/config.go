// Package config reads config.toml. It accepts the common encodings and spellings, and reports every
// mistake with its line.
package config

import (
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/keylist"
	"github.com/adaptived/adaptived/internal/redisconn"
	"github.com/adaptived/adaptived/internal/routerule"
	"github.com/adaptived/adaptived/sampler"
)

// MaxKey is the length of the longest key in a call.
const MaxKey = 1024

// DefaultPolicy is the policy of a check that names none.
const DefaultPolicy = "default"

// A Config is a valid configuration, with defaults filled in.
type Config struct {
	Server   Server
	Redis    redisconn.Options // URL is "" without Redis
	Fallback Fallback
	Targets  []Target // in the file's order
	Policies []Policy // in the file's order; never empty
	Routes   routerule.Table

	Envoy Envoy

	Watched  Watched  // the other files and folders that were read for it
	Warnings []string // about settings that are valid, yet may never apply
}

// Server is the [server] section.
type Server struct {
	Listen          string
	APIToken        string
	AdminToken      string
	Headers         Headers
	TrustedProxies  []netip.Prefix
	UseForwarded    bool // in place of X-Forwarded-For
	AccessLogs      bool
	TLSCert, TLSKey string
	LogLevel        slog.Level
	LogJSON         bool
	Drain           time.Duration
}

// Trusts reports whether an address is a trusted proxy's.
func (s *Server) Trusts(addr netip.Addr) bool {
	return slices.ContainsFunc(s.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Headers says which families of rate-limit headers to send.
type Headers struct{ XRateLimit, IETF, IETF06 bool }

// Fallback is the [fallback] section.
type Fallback struct {
	MaxKeys int
	Split   bool
}

// A Target is a protected service, and how to read its signals.
type Target struct {
	controller.Target
	Specs []sampler.Spec // in the order of Signals
}

// A Policy is a set of limits that all apply to a key.
type Policy struct {
	Name string
	// Space is set for a policy that stands for one of Envoy's rules. Its keys are hashed in
	// this namespace instead of under its name, and no check can name the policy.
	Space       string
	Target      string // "" for fixed limits
	Priority    controller.Priority
	OnOutage    fallback.Mode
	Shadow      bool
	ByAddress   bool
	KeyHeader   string
	RetryJitter time.Duration
	FoldKeys    bool
	// The entries of these lists are spelled as Spell returns them. With ByAddress, they are CIDRs.
	Deny, Exempt, Overridden keylist.List
	Overrides                map[string]string // policy names by the entries of Overridden
	Limits                   []Limit
	// CountStatuses, unless nil, are the only statuses with which a request keeps its cost.
	CountStatuses []int
	// Pending is a limit that only holds the leases for CountStatuses, and never denies. It is nil if
	// the policy has a cap on requests in flight, which then holds them.
	Pending []buckets.Limit

	hasScheme bool // keys are credentials, such as "Bearer …"
}

// A Limit is a limit as configured, at scale 1.
type Limit struct {
	buckets.Limit
	Name     string
	Adaptive bool

	// These fields let setRate size a caller-supplied rate in the same way as the configured one.
	minScale, maxScale float64
	hasBurst           bool
	zone               *time.Location // nil unless it is given
}

// Overrides are settings from flags and the environment, which take precedence over the file. A zero
// field keeps the file's setting.
type Overrides struct {
	Listen                         *string
	RedisURL, APIToken, AdminToken Secret
}

// Parse reads the content of the file at path. No content gives the defaults.
// Relative paths in it start from the file's folder. An error is [Faults].
func Parse(path string, data []byte, o Overrides) (*Config, error) {
	faults := &Faults{Path: path}
	tree := parseTree(data, faults)
	if tree == nil {
		return nil, faults
	}
	c := new(Config)
	root := &table{node: tree, faults: faults, dir: filepath.Dir(path), watched: &c.Watched}
	c.Server = readServer(root.table("server"), o)
	c.Redis = readRedis(root.table("redis"), o)
	c.Fallback = readFallback(root.table("fallback"))
	for name, t := range root.table("targets").named() {
		c.Targets = append(c.Targets, readTarget(name, t))
	}
	c.Policies = readPolicies(root.table("policies"), c.Targets)
	c.Routes = readRoutes(root.table("routes"), c.Policies)
	c.Envoy = readEnvoy(root, c.Targets, c.Policies, c.Server.TLSCert != "")
	root.finish()
	faults.Watched = &c.Watched
	if len(faults.List) > 0 {
		return nil, faults
	}
	c.Warnings = faults.describe(faults.warnings)
	return c, nil
}

// NeedsRestart lists the settings that differ in next and that a reload cannot change.
func (c *Config) NeedsRestart(next *Config) (settings []string) {
	for _, s := range []struct {
		name    string
		changed bool
	}{
		{"server.listen", c.Server.Listen != next.Server.Listen},
		{"server.access_logs", c.Server.AccessLogs != next.Server.AccessLogs},
		{"server.tls_cert", (c.Server.TLSCert == "") != (next.Server.TLSCert == "")},
		{"server.log_format", c.Server.LogJSON != next.Server.LogJSON},
		{"envoy.listen", c.Envoy.Listen != next.Envoy.Listen},
		{"envoy.max_connection_age", c.Envoy.MaxConnectionAge != next.Envoy.MaxConnectionAge},
		{"redis.url", c.Redis.URL != next.Redis.URL},
		{"redis.mode", c.Redis.Mode != next.Redis.Mode},
		{"redis.timeout", c.Redis.Timeout != next.Redis.Timeout},
		{"redis.prefix", c.Redis.Prefix != next.Redis.Prefix},
		{"redis.ca_file", c.Redis.CAFile != next.Redis.CAFile},
		{"redis.cert_file", c.Redis.CertFile != next.Redis.CertFile},
		{"redis.key_file", c.Redis.KeyFile != next.Redis.KeyFile},
		{"redis.cross_slot", c.Redis.NoCrossSlot != next.Redis.NoCrossSlot},
		{"fallback.max_keys", c.Fallback.MaxKeys != next.Fallback.MaxKeys},
	} {
		if s.changed {
			settings = append(settings, s.name)
		}
	}
	return settings
}
