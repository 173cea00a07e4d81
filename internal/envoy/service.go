// Package envoy is adaptived's front for Envoy: its rate limit service, which stands
// in for envoyproxy/ratelimit, and its access log service.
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

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/metrics"
)

const (
	// MaxMessage bounds a request's size, far above Envoy's 60 KiB of headers. Envoy lets a
	// request through when this service fails, so a client must not be able to cause an error
	// with a long header.
	MaxMessage     = 1 << 20
	maxDescriptors = 64

	// A third of a call's time, up to maxMargin, is left for its answer to travel.
	marginShare, maxMargin = 3, 50 * time.Millisecond
)

// A Service answers rate limit requests, whatever carries them.
type Service struct {
	engine  *engine.Engine
	metrics *metrics.Metrics
}

// NewService returns a service on e's rules and limiter.
func NewService(e *engine.Engine, m *metrics.Metrics) *Service { return &Service{e, m} }

// A call is the memory that one request needs, kept for the next.
type call struct {
	matches []match // one for each descriptor
	items   []item  // those that are counted, and then one for each policy that the route adds
	keys    []byte  // back to back
	route   limiter.Route
	routeAt int // the descriptor that gave the route, or -1
	giveUp  time.Time

	main   limiter.Request
	asides []*limiter.Request
}

var calls = sync.Pool{New: func() any { return new(call) }}

// Decide answers before ctx's deadline. An error means that the request is faulty, and nothing was charged.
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
		c.giveUp = deadline.Add(-min(deadline.Sub(start)/marginShare, maxMargin))
	}
	allowed, err := c.decide(s.engine.Limiter, start)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	s.metrics.ObserveCheck(now.Sub(start))
	return c.respond(allowed, now), nil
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
	if allowed && c.main.Tag != (controller.Tag{}) {
		resp.DynamicMetadata = withTag(resp.GetDynamicMetadata(), c.main.Tag)
	}
	if wait := c.retryAfter(now); !allowed && wait > 0 {
		resp.ResponseHeadersToAdd = []*core.HeaderValue{{Key: "Retry-After", Value: strconv.FormatInt(limiter.RoundUp(wait, time.Second), 10)}}
	}
	return resp
}

// decisionOn returns the decision that a descriptor's status shows, or nil. The route's
// descriptor shows that of the policies that its rules add.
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
