package testbed

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A Daemon is an adaptived process on a loopback port of its own.
type Daemon struct {
	*Process
	URL        string
	ConfigPath string
	HTTP       *http.Client
}

var listening = regexp.MustCompile(`listening\W+address\W+([\d.]+:\d+)`)

// StartDaemon runs binary with this config text. The environment may hold
// ADAPTIVED_ variables.
func StartDaemon(ctx context.Context, binary, config string, env ...string) (*Daemon, error) {
	dir, err := os.MkdirTemp("", "adaptived-daemon-")
	if err != nil {
		return nil, err
	}
	d := &Daemon{
		ConfigPath: filepath.Join(dir, "config.toml"),
		HTTP:       &http.Client{Timeout: Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 256}},
	}
	if err = os.WriteFile(d.ConfigPath, []byte(config), 0o600); err == nil {
		d.Process, err = Start(env, binary, "--config", d.ConfigPath, "--listen", "127.0.0.1:0")
	}
	if err == nil {
		err = d.await(ctx, func() bool { return listening.MatchString(d.Output()) })
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	d.URL = "http://" + listening.FindStringSubmatch(d.Output())[1]
	return d, nil
}

// Close ends the daemon and removes its folder.
func (d *Daemon) Close() {
	if d.Process != nil {
		d.Kill()
	}
	d.HTTP.CloseIdleConnections()
	_ = os.RemoveAll(filepath.Dir(d.ConfigPath)) // a temporary folder
}

// A Response is a whole HTTP answer, with the fields of a decision or an error.
type Response struct {
	Status int         `json:"-"`
	Header http.Header `json:"-"`
	Body   string      `json:"-"`

	Allowed      bool    `json:"allowed"`
	Reason       string  `json:"reason"`
	Policy       string  `json:"policy"`
	Limit        int64   `json:"limit"`
	Remaining    int64   `json:"remaining"`
	Debt         int64   `json:"debt"`
	ResetMS      int64   `json:"reset_ms"`
	RetryAfterMS int64   `json:"retry_after_ms"`
	DelayMS      int64   `json:"delay_ms"`
	Scale        float64 `json:"scale"`
	Source       string  `json:"source"`
	Tag          string  `json:"tag"`
	Lease        string  `json:"lease"`
	Error        string  `json:"error"`
	Message      string  `json:"message"`
}

// Fetch makes a request. Headers are names and values in turn.
func Fetch(ctx context.Context, client *http.Client, method, url, body string, headers ...string) (r Response, err error) {
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return r, err
	}
	for i := 0; i+1 < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	resp, err := client.Do(req)
	if err != nil {
		return r, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	r.Status, r.Header, r.Body = resp.StatusCode, resp.Header, string(text)
	if err == nil && len(text) > 0 && resp.Header.Get("Content-Type") == "application/json" {
		err = json.Unmarshal(text, &r)
	}
	return r, err
}

// Do makes a request to the daemon.
func (d *Daemon) Do(ctx context.Context, method, path, body string, headers ...string) (Response, error) {
	return Fetch(ctx, d.HTTP, method, d.URL+path, body, headers...)
}

// Check makes one check. Any answer but 200 or 429 is an error.
func (d *Daemon) Check(ctx context.Context, policy, key string) (Response, error) {
	body, _ := json.Marshal(struct {
		Key    string `json:"key"`
		Policy string `json:"policy"`
	}{key, policy})
	r, err := d.Do(ctx, http.MethodPost, "/check", string(body))
	if err == nil && r.Status != http.StatusOK && r.Status != http.StatusTooManyRequests {
		err = fmt.Errorf("status %d: %s", r.Status, r.Body)
	}
	return r, err
}

// Metric sums the series of one metric whose labels hold all the given texts.
// It is NaN if there is none.
func (d *Daemon) Metric(ctx context.Context, name string, labels ...string) float64 {
	r, _ := d.Do(ctx, http.MethodGet, "/metrics", "")
	sum, found := 0.0, false
	for line := range strings.Lines(r.Body) {
		match := strings.HasPrefix(line, name+"{") || strings.HasPrefix(line, name+" ")
		for _, label := range labels {
			match = match && strings.Contains(line, label)
		}
		if match {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			sum, found = sum+value, true
		}
	}
	if !found {
		return math.NaN()
	}
	return sum
}

// AwaitFleet waits until every daemon uses Redis and knows of all the others.
func AwaitFleet(ctx context.Context, daemons []*Daemon) error {
	return Until(ctx, func() bool {
		for _, d := range daemons {
			if s, err := d.Status(ctx); err != nil || s.Store.Source != "redis" || s.Store.Instances != len(daemons) {
				return false
			}
		}
		return true
	})
}

// Build compiles the daemon into dir, from anywhere in its module.
func Build(dir string, flags ...string) (binary string, err error) {
	return BuildFrom(".", dir, flags...)
}

// BuildFrom compiles the daemon of the module at source into dir.
func BuildFrom(source, dir string, flags ...string) (binary string, err error) {
	binary = filepath.Join(dir, "adaptived")
	p, err := Start(nil, "go", append(append([]string{"build", "-C", source, "-o", binary}, flags...), "github.com/adaptived/adaptived/cmd/adaptived")...)
	if err != nil {
		return "", err
	}
	defer p.Kill()
	if err := p.WaitFor(20 * time.Minute); err != nil {
		return "", fmt.Errorf("%w\n%s", err, p.Output())
	}
	return binary, nil
}
