// Package envoy serves Envoy: a rate limit service that can replace envoyproxy/ratelimit, and an
// access log service.
package envoy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/metrics"
)

const (
	// MaxMessage bounds a request's size at /json, far above Envoy's 60 KiB of headers.
	MaxMessage     = 1 << 20
	maxDescriptors = 64

	// A third of the time until a call's deadline, up to maxMargin, is reserved for sending the
	// answer.
	marginDivisor, maxMargin = 3, 50 * time.Millisecond
)

// A Service answers rate limit requests, over gRPC or HTTP.
type Service struct {
	engine  *engine.Engine
	metrics *metrics.Metrics
}

// NewService returns a service on e's rules and limiter.
func NewService(e *engine.Engine, m *metrics.Metrics) *Service { return &Service{e, m} }

// A call holds the state and buffers of one request. It is pooled.
type call struct {
	matches []match // one for each descriptor
	items   []item  // those that are counted, and then one for each policy that the route adds
	keys    []byte  // back to back
	route   limiter.Route
	routeAt int // the descriptor that gave the route, or -1
	giveUp  time.Time

	main      limiter.Request
	secondary []*limiter.Request
}

var calls = sync.Pool{New: func() any { return new(call) }}

// Decide answers before ctx's deadline. An error means that the request is invalid, and nothing was charged.
func (s *Service) Decide(ctx context.Context, req *rls.RateLimitRequest) (*rls.RateLimitResponse, error) {
	switch n := len(req.GetDescriptors()); {
	case req.GetDomain() == "":
		return nil, errors.New("the request needs a domain")
	case n == 0 || n > maxDescriptors:
		return nil, fmt.Errorf("the request needs 1 to %d descriptors, and has %d", maxDescriptors, n)
	}
	c, start := calls.Get().(*call), time.Now()
	defer calls.Put(c)
	if err := c.match(s.engine, req); err != nil {
		return nil, err
	}
	c.giveUp = time.Time{}
	if deadline, ok := ctx.Deadline(); ok {
		c.giveUp = deadline.Add(-min(deadline.Sub(start)/marginDivisor, maxMargin))
	}
	allowed, err := c.decide(s.engine.Limiter, start)
	if err != nil {
		return nil, err
	}
	if c.main.Lease != "" && (!allowed || ctx.Err() != nil) { // Envoy will never see this lease
		_ = s.engine.Release(c.main.Lease, 0) // cannot fail, because the limiter has just made this lease
	}
	if allowed {
		s.noteUnleased(c)
	}
	now := time.Now()
	s.metrics.ObserveCheck(now.Sub(start))
	return c.respond(allowed, now), nil
}

// noteUnleased notes the items of an allowed call that could take no lease.
func (s *Service) noteUnleased(c *call) {
	for i := range c.items {
		switch it := &c.items[i]; {
		case it.mode == takenHits && c.main.Unleased:
			s.engine.NoteUnleased(&it.decision, "the call has no adaptived.log entry: use this release's deploy/envoy.yaml, or middleware")
		case it.mode != takenHits && it.isRequest():
			s.engine.NoteUnleased(&it.decision, "a descriptor with a hits_addend, or under count_denied, takes no lease: give the cap a policy and a descriptor of its own")
		}
	}
}

func (c *call) respond(allowed bool, now time.Time) *rls.RateLimitResponse {
	resp := &rls.RateLimitResponse{OverallCode: code(allowed), Statuses: make([]*rls.RateLimitResponse_DescriptorStatus, len(c.matches))}
	for i := range c.matches {
		m := &c.matches[i]
		d := c.decisionOn(i)
		resp.Statuses[i] = m.status(d, now)
		if d != nil && d.Reason.Allows() && m.rule != nil && m.rule.Metadata != nil {
			resp.DynamicMetadata = withMetadata(resp.GetDynamicMetadata(), m.rule.Metadata)
		}
	}
	if allowed {
		resp.DynamicMetadata = withOutcome(resp.GetDynamicMetadata(), &c.main.Outcome)
	}
	if wait := c.retryAfter(now); !allowed && wait > 0 {
		resp.ResponseHeadersToAdd = []*core.HeaderValue{{Key: "Retry-After", Value: strconv.FormatInt(limiter.RoundUp(wait, time.Second), 10)}}
	}
	return resp
}

// decisionOn returns the decision that a descriptor's status shows, or nil. The route's descriptor
// shows the decision of the policies that the route's rules add.
func (c *call) decisionOn(descriptor int) (d *limiter.Decision) {
	if place := c.matches[descriptor].place; place >= 0 {
		d = &c.items[place].decision
	}
	for i := 0; i < len(c.items) && descriptor == c.routeAt; i++ {
		if it := &c.items[i]; it.byRule && (d == nil || d.Reason.Allows()) {
			d = &it.decision
		}
	}
	if d != nil && d.Reason == limiter.Exempt {
		d.Scaled = nil // it has no limit to show
	}
	return d
}

// retryAfter returns the wait until the request could pass: until at least one quota has
// room, and every other item does.
func (c *call) retryAfter(now time.Time) (longest time.Duration) {
	var quotas []time.Duration
	for i := range c.items {
		it := &c.items[i]
		wait := it.decision.RetryAfter
		switch {
		case it.decision.Reason == limiter.Blocked:
			return 0
		case !it.decision.Reason.Allows() && wait == 0 && it.Under != nil: // envoyproxy/ratelimit gives a reset time even for a limit of 0
			wait = untilReset(&it.decision, now)
		}
		if it.quota {
			quotas = append(quotas, wait)
		} else {
			longest = max(longest, wait)
		}
	}
	if quotas != nil {
		longest = max(longest, slices.Min(quotas))
	}
	return longest
}
