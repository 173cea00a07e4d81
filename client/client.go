// Package client calls an adaptived daemon, and protects net/http handlers
// with it. It imports only the standard library.
package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode/utf8"
)

// DefaultTimeout is a little more than a daemon with default settings can take.
const DefaultTimeout = 150 * time.Millisecond

const maxAnswer = 64 << 10

// Options configure a Client. The zero value suits a daemon without a token.
type Options struct {
	Token      string        // the daemon's api_token
	Timeout    time.Duration // for each call; 0 means DefaultTimeout
	HTTPClient *http.Client  // nil means one with a pool of its own
}

// A Client calls one daemon. It is safe for concurrent use, and never repeats
// a call that may have been charged.
type Client struct {
	url     string
	opts    Options
	breaker breaker // for its middlewares
	compat  *compat // for its own calls
}

// New returns a client for the daemon at a URL such as "http://127.0.0.1:8080".
func New(daemonURL string, o Options) *Client {
	o.Timeout = cmp.Or(o.Timeout, DefaultTimeout)
	if o.HTTPClient == nil {
		o.HTTPClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256, IdleConnTimeout: time.Minute}}
	}
	return &Client{url: strings.TrimRight(daemonURL, "/"), opts: o, compat: new(compat)}
}

// A Request is a cost to one key under one policy.
type Request struct {
	Key    string `json:"key"`              // 1 to 1,024 bytes of UTF-8
	Policy string `json:"policy,omitempty"` // "" means "default"
	Cost   int64  `json:"cost,omitempty"`   // 0 means 1

	// These tell Check and Peek which route is asked for, and are optional. A call
	// has one route: that of the first of its requests to give any of them.
	Method string `json:"-"`
	Path   string `json:"-"` // a query is left out
	Route  string `json:"-"` // a template such as "/users/{id}"; it may be shown, so it must hold no client's text
}

// A Decision is a daemon's answer. It describes the limit that denied the
// request for longest, or else the one closest to denying.
type Decision struct {
	Allowed    bool
	Reason     string // ok, exempt, shadow; limited, overload, cost_exceeds_limit, store_unavailable, blocked
	Policy     string
	Limit      int64 // the capacity now in force
	Remaining  int64
	Debt       int64         // cost that Charge has recorded past the limit
	Reset      time.Duration // until the whole capacity is free
	RetryAfter time.Duration // 0 if allowed, or if waiting cannot help
	Delay      time.Duration // a leaky bucket's wait before going ahead
	Scale      float64
	Source     string      // redis, memory or fallback
	Header     http.Header // the rate-limit headers, to pass on
	Tag        string      // for the request's report; set if it was allowed with a path or route, and its policy has a target
}

// An Error is a daemon's refusal of a faulty call. A denial is not one.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"error"` // such as "unknown_policy"
	Message string `json:"message"`
}

func (e *Error) Error() string {
	return fmt.Sprintf("adaptived: %d %s: %s", e.Status, e.Code, e.Message)
}

// Check spends the cost of 1 to 16 requests, which pass or fail together.
func (c *Client) Check(ctx context.Context, requests ...Request) (Decision, error) {
	return c.call(ctx, "/check", checks{Checks: requests})
}

// Peek answers as Check would, and spends nothing.
func (c *Client) Peek(ctx context.Context, requests ...Request) (Decision, error) {
	return c.call(ctx, "/check", checks{Checks: requests, Peek: true})
}

// Charge records costs that are already spent, past the limits too. It is never denied.
// Later checks are, until the debt is worked off.
func (c *Client) Charge(ctx context.Context, requests ...Request) (Decision, error) {
	return c.call(ctx, "/charge", checks{Checks: requests})
}

// Refund gives the costs back, to a debt first, and never past a limit's capacity.
func (c *Client) Refund(ctx context.Context, requests ...Request) (Decision, error) {
	return c.call(ctx, "/refund", checks{Checks: requests})
}

type checks struct {
	*Request
	route
	Checks []Request `json:"checks,omitempty"`
	Peek   bool      `json:"peek,omitempty"`
}

type answer struct {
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
}

func (c *Client) call(ctx context.Context, path string, body checks) (d Decision, err error) {
	for _, r := range body.Checks {
		if !utf8.ValidString(r.Key) { // JSON would make different keys the same
			return Decision{}, errors.New("adaptived: the key is not UTF-8")
		}
		if path == "/check" && body.route == (route{}) {
			body.route = newRoute(r.Method, r.Path, r.Route)
		}
	}
	if len(body.Checks) == 1 { // the form that the daemon reads fastest
		body.Request, body.Checks = &body.Checks[0], nil
	}
	if body.route == (route{}) {
		return decide(ctx, c, path, body)
	}
	err = c.compat.call(func(withRoutes bool) error {
		if !withRoutes {
			body.route = route{}
		}
		d, err = decide(ctx, c, path, body)
		return err
	})
	return d, err
}

func decide[T checks | question](ctx context.Context, c *Client, path string, body T) (Decision, error) {
	ctx, cancel := withTimeout(ctx, c.opts.Timeout)
	defer cancel()
	header, text, err := post(ctx, c, path, body)
	if err != nil && errors.Is(context.Cause(ctx), context.DeadlineExceeded) { // some transports would say "canceled"
		err = &url.Error{Op: "Post", URL: path, Err: context.DeadlineExceeded}
	}
	if err != nil {
		return Decision{}, err
	}
	var a answer
	if json.Unmarshal(text, &a) != nil || a.Reason == "" {
		return Decision{}, errors.New("adaptived: the answer is not a decision; is the URL a daemon's?")
	}
	for name := range header {
		if !strings.Contains(name, "Ratelimit") && name != "Retry-After" {
			delete(header, name)
		}
	}
	const ms = time.Millisecond
	return Decision{
		Allowed: a.Allowed, Reason: a.Reason, Policy: a.Policy, Limit: a.Limit, Remaining: a.Remaining, Debt: a.Debt,
		Reset: time.Duration(a.ResetMS) * ms, RetryAfter: time.Duration(a.RetryAfterMS) * ms, Delay: time.Duration(a.DelayMS) * ms,
		Scale: a.Scale, Source: a.Source, Header: header, Tag: a.Tag,
	}, nil
}

func post[T checks | question | report](ctx context.Context, c *Client, path string, body T) (http.Header, []byte, error) {
	var sent bytes.Buffer
	encoder := json.NewEncoder(&sent)
	encoder.SetEscapeHTML(false) // the daemon reads a check without escapes fastest
	if err := encoder.Encode(body); err != nil {
		return nil, nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+path, &sent)
	if err != nil {
		return nil, nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.opts.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.opts.Token)
	}
	resp, err := c.opts.HTTPClient.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer))
	if err != nil {
		return nil, nil, err
	}
	if resp.StatusCode >= http.StatusMultipleChoices && resp.StatusCode != http.StatusTooManyRequests {
		problem := &Error{Status: resp.StatusCode, Message: http.StatusText(resp.StatusCode)}
		_ = json.Unmarshal(text, problem) // a proxy's error page leaves the status to speak
		return nil, nil, problem
	}
	return resp.Header, text, nil
}
