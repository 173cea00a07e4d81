package redisconn

import (
	"cmp"
	"errors"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// A Mode is a Redis topology.
type Mode string

// The topologies.
const (
	Single   Mode = "single"
	Sentinel Mode = "sentinel"
	Cluster  Mode = "cluster"
)

// Options say how to reach Redis.
type Options struct {
	URL     string
	Mode    Mode
	Timeout time.Duration
	Prefix  string
	CAFile  string // PEM roots for rediss://, in place of the system's
	// CertFile and KeyFile are the PEM certificate and key to show a server that asks for one.
	CertFile, KeyFile string
	// NoCrossSlot keeps each script call to one Cluster slot.
	NoCrossSlot bool
}

// Address returns the URL without its user, password and query, for logs.
func (o Options) Address() string {
	u, err := url.Parse(o.URL)
	if err != nil {
		return "(unreadable URL)"
	}
	return u.Scheme + "://" + u.Host + u.Path
}

// Check reports why the URL cannot be used in this mode. The error never
// repeats a secret.
func (o Options) Check() error {
	_, err := o.parse()
	return err
}

// endpoints says where to connect. Under Sentinel only failover is set, and otherwise only node and
// seeds.
type endpoints struct {
	failover *redis.FailoverOptions
	node     *redis.Options
	seeds    []string
}

func (o Options) parse() (endpoints, error) {
	garbled := errors.New("cannot be read: write redis://user:password@host:port/db, check any options, and percent-encode / ? # @ & % in the password")
	u, err := url.Parse(o.URL)
	if err != nil || u.Fragment != "" {
		return endpoints{}, garbled
	}
	if u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix" {
		return endpoints{}, errors.New("the URL must start with redis://, rediss:// or unix://")
	}
	// An unescaped /, ? or & spills the rest of a password into parts of the URL that
	// go-redis's errors quote.
	spilled := strings.Contains(u.Opaque+u.Path+u.RawQuery, "@") || strings.Contains(u.RawQuery, "password=")
	e, err := o.endpoints(u)
	if err != nil && spilled && strings.HasPrefix(err.Error(), "redis:") {
		err = garbled
	}
	return e, err
}

func (o Options) endpoints(u *url.URL) (e endpoints, err error) {
	query := u.Query()
	switch {
	case o.Mode == Sentinel:
		return parseSentinel(o.URL)
	case query.Has("master_name"):
		return e, errors.New(`master_name needs mode = "sentinel"`)
	case o.Mode == Cluster:
		e.seeds = query["addr"]
		query.Del("addr")
		u.RawQuery = query.Encode()
	}
	if e.node, err = redis.ParseURL(u.String()); err != nil {
		return e, err
	}
	if o.Mode == Cluster && (e.node.DB != 0 || u.Scheme == "unix") {
		return e, errors.New("a Cluster has only database 0, and is reached over TCP")
	}
	e.seeds = append([]string{e.node.Addr}, e.seeds...)
	return e, nil
}

func parseSentinel(rawURL string) (endpoints, error) {
	f, err := redis.ParseFailoverURL(rawURL)
	switch {
	case err != nil:
		return endpoints{}, err
	case f.MasterName == "":
		return endpoints{}, errors.New("a Sentinel URL needs ?master_name=NAME")
	case f.RouteByLatency || f.RouteRandomly || f.ReplicaOnly:
		return endpoints{}, errors.New("every check writes, so route_by_latency, route_randomly and replica_only cannot be used")
	}
	return endpoints{failover: f}, nil
}

const (
	poolSize = 32
	// maxIdle is less than the time after which cloud networks silently drop an idle connection.
	maxIdle = 3 * time.Minute
	// A connection is closed if a reply takes longer than the timeout plus replyGrace.
	replyGrace = 500 * time.Millisecond
)

// tune turns off every resend, which could charge twice, and bounds every wait.
func (e endpoints) tune(o Options) error {
	// Connecting may take longer than a check waits, because later checks can still use the connection.
	dial, ioTimeout := max(quickTrips*o.Timeout, time.Second), o.Timeout+replyGrace
	if f := e.failover; f != nil {
		d, err := newDialer(dial, f.TLSConfig, o, f.SentinelAddrs)
		f.Dialer, f.MaxRetries, f.DialerRetries, f.ContextTimeoutEnabled = d.dial, -1, 1, true
		f.DialTimeout, f.ReadTimeout, f.WriteTimeout, f.PoolTimeout = dial, ioTimeout, ioTimeout, o.Timeout
		f.Protocol, f.DisableIdentity, f.PoolSize, f.ConnMaxIdleTime = 2, true, poolSize, cmp.Or(f.ConnMaxIdleTime, maxIdle)
		return err
	}
	n := e.node
	d, err := newDialer(dial, n.TLSConfig, o, e.seeds)
	n.Dialer, n.MaxRetries, n.DialerRetries, n.ContextTimeoutEnabled = d.dial, -1, 1, true
	n.DialTimeout, n.ReadTimeout, n.WriteTimeout, n.PoolTimeout = dial, ioTimeout, ioTimeout, o.Timeout
	n.Protocol, n.DisableIdentity, n.PoolSize, n.ConnMaxIdleTime = 2, true, poolSize, cmp.Or(n.ConnMaxIdleTime, maxIdle)
	n.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return err
}
