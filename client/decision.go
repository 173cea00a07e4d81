package client

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"
)

// A Decision is a daemon's answer. If the request is denied, it describes the denying limit with the
// longest wait. Otherwise it describes the limit that is closest to denying.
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
	Source     string        // redis, memory or fallback
	Header     http.Header   // the rate-limit headers, to pass on
	Tag        string        // for the request's report; set if it was allowed with a path or route, and its policy has a target
	Free       bool          // the request cost nothing, and is not to be reported
	Lease      string        // for Release and Renew; set if it was allowed under in_flight or count_statuses
	LeaseTTL   time.Duration // until the lease expires, counted from the check or from a renewal
}

// An answer is a Decision as the daemon writes it.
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
	Free         bool    `json:"free"`
	Lease        string  `json:"lease"`
	LeaseMS      int64   `json:"lease_ms"`
}

var errNoDecision = errors.New("adaptived: the answer is not a decision; is the URL a daemon's?")

func (a *answer) decision(header http.Header) (Decision, error) {
	if a.Reason == "" {
		return Decision{}, errNoDecision
	}
	const ms = time.Millisecond
	return Decision{
		Allowed: a.Allowed, Reason: a.Reason, Policy: a.Policy, Limit: a.Limit, Remaining: a.Remaining, Debt: a.Debt,
		Reset: time.Duration(a.ResetMS) * ms, RetryAfter: time.Duration(a.RetryAfterMS) * ms, Delay: time.Duration(a.DelayMS) * ms,
		Scale: a.Scale, Source: a.Source, Header: header, Tag: a.Tag, Free: a.Free, Lease: a.Lease, LeaseTTL: time.Duration(a.LeaseMS) * ms,
	}, nil
}

// decide makes a call whose answer is a decision.
func (c *Client) decide(ctx context.Context, path string, body []byte) (Decision, error) {
	header, text, err := c.postInTime(ctx, path, body)
	if err != nil {
		return Decision{}, err
	}
	var a answer
	if json.Unmarshal(text, &a) != nil {
		return Decision{}, errNoDecision
	}
	for name := range header {
		if !strings.Contains(name, "Ratelimit") && name != "Retry-After" {
			delete(header, name)
		}
	}
	return a.decision(header)
}
