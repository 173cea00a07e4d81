package httpapi

import (
	"strconv"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/limiter"
)

// An exchange holds a request and the buffers for its answer. It is pooled.
type exchange struct {
	limiter.Request
	body, scratch []byte
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

func (s *Server) check(c *fasthttp.RequestCtx) *problem  { return s.operate(c, buckets.Take) }
func (s *Server) refund(c *fasthttp.RequestCtx) *problem { return s.operate(c, buckets.Refund) }
func (s *Server) charge(c *fasthttp.RequestCtx) *problem { return s.operate(c, buckets.Overdraw) }
func (s *Server) reset(c *fasthttp.RequestCtx) *problem  { return s.operate(c, buckets.Reset) }

func (s *Server) operate(c *fasthttp.RequestCtx, op buckets.Op) *problem {
	x := exchanges.Get().(*exchange)
	defer exchanges.Put(x)
	x.Op, x.Releases = op, true
	if p := parseChecks(c.Request.Body(), &x.Request); p != nil {
		return p
	}
	t, p := s.decide(c, x)
	if p != nil {
		return p
	}
	c.SetStatusCode(statusOf(&x.Decision))
	c.SetContentType("application/json")
	x.body = append(appendAnswer(x.body[:0], &x.Outcome, t), "}\n"...)
	c.SetBody(x.body)
	return nil
}

// decide asks the limiter, and sets the rate-limit headers. A problem means that nothing was charged.
func (s *Server) decide(c *fasthttp.RequestCtx, x *exchange) (*texts, *problem) {
	if _, err := s.engine.Limiter.Decide(&x.Request, c.Time()); err != nil {
		return nil, limiterProblem(err)
	}
	took := time.Since(c.Time())
	if x.Op.Deniable() {
		s.metrics.ObserveCheck(took)
	}
	t, h := s.texts.of(x.Decision.Scaled), &c.Response.Header
	h.DisableNormalizing() // so that names keep their case
	x.scratch = eachHeader(x.scratch, s.engine.Config().Server.Headers, &x.Decision, t, c.Time().Add(took), h.AddBytesV)
	return t, nil
}

func statusOf(d *limiter.Decision) int {
	if d.Reason.Allows() {
		return fasthttp.StatusOK
	}
	return fasthttp.StatusTooManyRequests
}

// appendAnswer appends a JSON object without its closing brace, so that the caller can add fields.
func appendAnswer(b []byte, o *limiter.Outcome, t *texts) []byte {
	d := &o.Decision
	b = strconv.AppendBool(append(b, `{"allowed":`...), d.Reason.Allows())
	b = append(append(b, `,"reason":"`...), d.Reason.String()...)
	b = append(append(b, `","policy":`...), t.policy...)
	b = strconv.AppendInt(append(b, `,"limit":`...), d.Limit().Capacity, 10)
	b = strconv.AppendInt(append(b, `,"remaining":`...), d.Remaining, 10)
	if d.Debt > 0 {
		b = strconv.AppendInt(append(b, `,"debt":`...), d.Debt, 10)
	}
	b = strconv.AppendInt(append(b, `,"reset_ms":`...), limiter.RoundUp(d.Reset, time.Millisecond), 10)
	b = strconv.AppendInt(append(b, `,"retry_after_ms":`...), limiter.RoundUp(d.RetryAfter, time.Millisecond), 10)
	b = strconv.AppendInt(append(b, `,"delay_ms":`...), limiter.RoundUp(d.Delay, time.Millisecond), 10)
	b = append(append(b, `,"scale":`...), t.limits[d.Index].scale...)
	b = append(append(append(b, `,"source":"`...), d.Source.String()...), '"')
	if o.Tag != (controller.Tag{}) {
		b = append(o.Tag.AppendTo(append(b, `,"tag":"`...)), '"')
	}
	if o.Lease != "" {
		b = append(append(b, `,"lease":"`...), o.Lease...)
		b = strconv.AppendInt(append(b, `","lease_ms":`...), o.LeaseFor.Milliseconds(), 10)
	}
	if o.Free {
		b = append(b, `,"free":true`...)
	}
	return b
}
