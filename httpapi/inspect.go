package httpapi

import (
	"slices"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/inspection"
	"github.com/adaptived/adaptived/internal/limiter"
)

func (s *Server) inspect(c *fasthttp.RequestCtx) *problem {
	o := parseBody(c.Request.Body(), slices.Concat(keyFields, routeFields, []string{"limits"})...)
	check, route := o.check(maxHeaders), o.route()
	if o.problem != nil {
		return o.problem
	}
	i, err := s.engine.Limiter.Inspect(check, route, c.Time())
	if err != nil {
		return limiterProblem(err)
	}
	sendJSON(c, fasthttp.StatusOK, describeKey(&i))
	return nil
}

func describeKey(i *limiter.Inspection) inspection.Report {
	r := inspection.Report{
		Standing: describeStanding(&i.Policies[0]), Source: i.Source.String(),
		Cost: i.Cost, Allowed: i.Next.Reason.Allows(), Reason: i.Next.Reason.String(), RetryAfterMS: ms(i.Next.RetryAfter),
	}
	for k := range i.Policies[1:] {
		r.RoutePolicies = append(r.RoutePolicies, describeStanding(&i.Policies[1+k]))
	}
	for _, rule := range i.Routes {
		r.Routes = append(r.Routes, inspection.Route{Pattern: rule.Text, Does: config.DescribeRoute(rule)})
	}
	return r
}

func describeStanding(s *limiter.Standing) inspection.Standing {
	r := inspection.Standing{Policy: s.Policy.Name, Rules: []inspection.Rule{}}
	for _, rule := range s.Rules {
		r.Rules = append(r.Rules, inspection.Rule(rule))
	}
	for k, b := range s.Balances {
		l := &s.Policy.Limits[k]
		r.Limits = append(r.Limits, inspection.Limit{
			Name: l.Name, Algorithm: l.Algorithm.String(), Count: l.Count, Per: l.Per(), Capacity: s.Limits[k].Capacity, ConfiguredCapacity: l.Capacity,
			Remaining: b.Remaining, Debt: b.Debt, LockedMS: ms(b.Locked), ResetMS: ms(b.Reset),
		})
		if l.CountsLeases() {
			r.Limits[k].Leases = &b.Used
		}
	}
	return r
}

func ms(d time.Duration) int64 { return limiter.RoundUp(d, time.Millisecond) }
