package httpapi

import (
	"strconv"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/limiter"
)

// An exchange is the memory that one request needs, kept for the next.
type exchange struct {
	limiter.Request
	buf []byte
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

func (s *Server) check(c *fasthttp.RequestCtx) *problem  { return s.operate(c, buckets.Take) }
func (s *Server) refund(c *fasthttp.RequestCtx) *problem { return s.operate(c, buckets.Refund) }
func (s *Server) charge(c *fasthttp.RequestCtx) *problem { return s.operate(c, buckets.Overdraw) }
func (s *Server) reset(c *fasthttp.RequestCtx) *problem  { return s.operate(c, buckets.Reset) }

func (s *Server) operate(c *fasthttp.RequestCtx, op buckets.Op) *problem {
	x := exchanges.Get().(*exchange)
	defer exchanges.Put(x)
	x.Op = op
	if p := parseChecks(c.Request.Body(), &x.Request); p != nil {
		return p
	}
	d, t, err := s.decide(c, x)
	if err != nil {
		return undecidable(err)
	}
	if !d.Reason.Allows() {
		c.SetStatusCode(fasthttp.StatusTooManyRequests)
	}
	c.SetContentType("application/json")
	x.buf = appendAnswer(x.buf[:0], &d, t)
	c.SetBody(x.buf)
	return nil
}

// decide asks the limiter, and sets the rate-limit headers.
func (s *Server) decide(c *fasthttp.RequestCtx, x *exchange) (limiter.Decision, *texts, error) {
	start := c.Time()
	d, err := s.engine.Limiter.Decide(&x.Request, start)
	if err != nil {
		return d, nil, err
	}
	took := time.Since(start)
	if x.Op.Deniable() {
		s.metrics.ObserveCheck(took)
	}
	t := s.texts.of(d.Scaled)
	x.buf = setHeaders(&c.Response.Header, s.engine.Config().Server.Headers, &d, t, start.Add(took), x.buf)
	return d, t, nil
}

func appendAnswer(b []byte, d *limiter.Decision, t *texts) []byte {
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
	b = append(append(b, `,"source":"`...), d.Source.String()...)
	return append(b, "\"}\n"...)
}
