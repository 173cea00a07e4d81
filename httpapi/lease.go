package httpapi

import (
	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/limiter"
)

var errLeaseEnded = &problem{fasthttp.StatusGone, "lease_ended", "the lease has expired or was released, so its request holds no place"}

func (s *Server) release(c *fasthttp.RequestCtx) *problem {
	ending, p := parseEnding(c.Request.Body())
	if p != nil {
		return p
	}
	s.engine.Limiter.Release([]limiter.Ending{ending}, c.Time())
	c.SetStatusCode(fasthttp.StatusNoContent)
	return nil
}

func (s *Server) renew(c *fasthttp.RequestCtx) *problem {
	o := parseBody(c.Request.Body(), "lease")
	switch lease := o.lease(); {
	case o.problem != nil:
		return o.problem
	case !s.engine.Limiter.Renew(lease, c.Time()):
		return errLeaseEnded
	}
	c.SetStatusCode(fasthttp.StatusNoContent)
	return nil
}

func parseEnding(body []byte) (limiter.Ending, *problem) {
	const wantStatus = "an HTTP status, from 100 to 599"
	o := parseBody(body, "lease", "status")
	ending := limiter.Ending{Lease: o.lease()}
	if status := o.number("status", 100, 599, wantStatus); status != nil {
		if ending.Status = int(*status); float64(ending.Status) != *status {
			o.invalid("status", wantStatus)
		}
	}
	return ending, o.problem
}

func (o *object) lease() limiter.Lease {
	lease, err := limiter.ParseLease(o.text("lease", ""))
	if err != nil {
		o.invalid("lease", `the "lease" of a check's answer, unchanged`)
	}
	return lease
}
