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

// An exchange is a request and its answer. Its memory is kept for the next one.
type exchange struct {
	limiter.Request
	decided time.Time
	status  int
	headers []byte // the rate-limit headers, as they are sent
	body    []byte
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

func (s *Server) check(c *fasthttp.RequestCtx) *problem  { return s.operate(c, buckets.Take) }
func (s *Server) refund(c *fasthttp.RequestCtx) *problem { return s.operate(c, buckets.Refund) }
func (s *Server) charge(c *fasthttp.RequestCtx) *problem { return s.operate(c, buckets.Overdraw) }
func (s *Server) reset(c *fasthttp.RequestCtx) *problem  { return s.operate(c, buckets.Reset) }

func (s *Server) operate(c *fasthttp.RequestCtx, op buckets.Op) *problem {
	x := exchanges.Get().(*exchange)
	defer exchanges.Put(x)
	if p := s.answer(x, op, c.Request.Body(), c.Time()); p != nil {
		return p
	}
	c.SetStatusCode(x.status)
	c.SetContentType("application/json")
	setHeaders(&c.Response.Header, x.headers)
	c.SetBody(x.body)
	return nil
}

// answer decides the checks in a body that arrived at start, and leaves the answer in x.
// A problem means that nothing was charged.
func (s *Server) answer(x *exchange, op buckets.Op, body []byte, start time.Time) *problem {
	x.Op = op
	if p := parseChecks(body, &x.Request); p != nil {
		return p
	}
	d, t, err := s.decide(x, start)
	if err != nil {
		return undecidable(err)
	}
	x.status, x.body = fasthttp.StatusOK, appendAnswer(x.body[:0], &d, t, x.Tag)
	if !d.Reason.Allows() {
		x.status = fasthttp.StatusTooManyRequests
	}
	return nil
}

// decide asks the limiter, and leaves the rate-limit headers in x.
func (s *Server) decide(x *exchange, start time.Time) (limiter.Decision, *texts, error) {
	d, err := s.engine.Limiter.Decide(&x.Request, start)
	if err != nil {
		return d, nil, err
	}
	took := time.Since(start)
	if x.Op.Deniable() {
		s.metrics.ObserveCheck(took)
	}
	t := s.texts.of(d.Scaled)
	x.decided = start.Add(took)
	x.headers = appendHeaders(x.headers[:0], s.engine.Config().Server.Headers, &d, t, x.decided)
	return d, t, nil
}

func appendAnswer(b []byte, d *limiter.Decision, t *texts, tag controller.Tag) []byte {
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
	if tag != (controller.Tag{}) {
		b = tag.AppendTo(append(b, `","tag":"`...))
	}
	return append(b, "\"}\n"...)
}
