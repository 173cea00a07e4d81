// Package client calls an adaptived daemon, and protects net/http handlers
// with it. It imports only the standard library.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// DefaultTimeout is a little more than a daemon with default settings can take.
const DefaultTimeout = 150 * time.Millisecond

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
	batcher batcher // for its middlewares
	compat  *compat // for its own calls
}

// New returns a client for the daemon at a URL such as "http://127.0.0.1:8080".
func New(daemonURL string, o Options) *Client {
	o.Timeout = cmp.Or(o.Timeout, DefaultTimeout)
	if o.HTTPClient == nil {
		o.HTTPClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256, IdleConnTimeout: time.Minute}}
	}
	c := &Client{url: strings.TrimRight(daemonURL, "/"), opts: o, compat: &compat{onOld: warnOfOld}}
	c.batcher.client = c
	return c
}

// A Request is a cost to one key under one policy.
type Request struct {
	Key    string `json:"key"`              // 1 to 1,024 bytes of UTF-8
	Policy string `json:"policy,omitempty"` // "" means "default"
	Cost   int64  `json:"cost,omitempty"`   // 0 means the cost in the route's rule, or else 1
	Limits Limits `json:"limits,omitzero"`  // caller-supplied rates, in place of the policy's

	// These tell Check and Peek which route is asked for, and are optional. A call
	// has one route: that of the first of its requests to give any of them.
	Method string `json:"-"`
	Path   string `json:"-"` // a query is left out
	Route  string `json:"-"` // a template such as "/users/{id}"; it may be shown, so it must hold no client's text
}

// An Error is a daemon's refusal of an invalid call. A denial is not an Error.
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

// Charge records costs that are already spent, even past the limits. It is never denied, but later
// checks are denied until the debt is paid off.
func (c *Client) Charge(ctx context.Context, requests ...Request) (Decision, error) {
	return c.call(ctx, "/charge", checks{Checks: requests})
}

// Refund gives the costs back. It pays off any debt first, and never fills a limit past its capacity.
func (c *Client) Refund(ctx context.Context, requests ...Request) (Decision, error) {
	return c.call(ctx, "/refund", checks{Checks: requests})
}

type checks struct {
	*Request
	route
	Checks []Request `json:"checks,omitempty"`
	Peek   bool      `json:"peek,omitempty"`
}

// without leaves out what an older daemon lacks.
func (c checks) without(lacking features) checks {
	if lacking&routes != 0 {
		c.route = route{}
	}
	if lacking&suppliedLimits != 0 {
		c.Checks = slices.Clone(c.Checks) // the slice belongs to the caller
		for i := range c.Checks {
			c.Checks[i].Limits = Limits{}
		}
	}
	if len(c.Checks) == 1 { // the form that the daemon reads fastest
		c.Request, c.Checks = &c.Checks[0], nil
	}
	return c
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
	err = c.compat.call(func(lacking features) error {
		d, err = c.decide(ctx, path, encode(body.without(lacking)))
		return err
	})
	return d, err
}
