package httpapi

import (
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/inspection"
	"github.com/adaptived/adaptived/internal/limiter"
)

func (s *Server) inspect(c *fasthttp.RequestCtx) *problem {
	o := parseBody(c.Request.Body(), keyFields...)
	check := o.check(maxHeaders)
	if o.problem != nil {
		return o.problem
	}
	i, err := s.engine.Limiter.Inspect(check, c.Time())
	if err != nil {
		return undecidable(err)
	}
	sendJSON(c, fasthttp.StatusOK, describeKey(&i))
	return nil
}

func describeKey(i *limiter.Inspection) inspection.Report {
	ms := func(d time.Duration) int64 { return limiter.RoundUp(d, time.Millisecond) }
	next := &i.Next
	r := inspection.Report{
		Policy: next.Policy.Name, Rules: []inspection.Rule{}, Source: i.Source.String(),
		Allowed: next.Reason.Allows(), Reason: next.Reason.String(), RetryAfterMS: ms(next.RetryAfter),
	}
	for _, rule := range i.Rules {
		r.Rules = append(r.Rules, inspection.Rule(rule))
	}
	for k, b := range i.Balances {
		l := &next.Policy.Limits[k]
		r.Limits = append(r.Limits, inspection.Limit{
			Name: l.Name, Algorithm: l.Algorithm.String(), Count: l.Count, Per: l.Per(), Capacity: next.Limits[k].Capacity, ConfiguredCapacity: l.Capacity,
			Remaining: b.Remaining, Debt: b.Debt, LockedMS: ms(b.Locked), ResetMS: ms(b.Reset),
		})
	}
	return r
}
