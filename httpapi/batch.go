package httpapi

import (
	"encoding/json"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/metrics"
	"github.com/adaptived/adaptived/internal/textenc"
)

const maxBatch = 256

// A batch holds the body of /batch and the buffers for its answer. It is pooled.
type batch struct {
	checks          []*batched
	releaseProblems []*problem // one for each release that could not be read
	releases        []limiter.Ending
	valid           []*limiter.Request // of the checks that could be read
	body, scratch   []byte
}

type batched struct {
	limiter.Request
	problem *problem
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func (s *Server) batch(c *fasthttp.RequestCtx) *problem {
	b := batches.Get().(*batch)
	defer batches.Put(b)
	if !b.scan(c.Request.Body()) {
		if p := b.decode(c.Request.Body()); p != nil {
			return p
		}
	}
	for _, p := range b.releaseProblems {
		s.metrics.CountFailure(metrics.HTTP, p.Code)
	}
	s.engine.Limiter.Release(b.releases, c.Time())
	b.valid = b.valid[:0]
	for _, check := range b.checks {
		if check.problem == nil {
			b.valid = append(b.valid, &check.Request)
		}
	}
	s.engine.Limiter.DecideAll(b.valid, time.Now()) // not c.Time(), because the releases may have used up that timeout

	took := time.Since(c.Time())
	b.body = append(b.body[:0], `{"answers":[`...)
	for i, check := range b.checks {
		if i > 0 {
			b.body = append(b.body, ',')
		}
		if check.problem == nil && check.Err != nil {
			check.problem = limiterProblem(check.Err)
		}
		if check.problem != nil {
			s.metrics.CountFailure(metrics.HTTP, check.problem.Code)
			b.appendProblem(check.problem)
			continue
		}
		s.metrics.ObserveCheck(took)
		s.appendBatched(b, &check.Outcome, c.Time().Add(took))
	}
	b.body = append(b.body, "]}\n"...)
	c.SetContentType("application/json")
	c.SetBody(b.body)
	return nil
}

// next adds a check to the batch.
func (b *batch) next() *batched {
	n := len(b.checks)
	if n < cap(b.checks) && b.checks[:n+1][n] != nil {
		b.checks = b.checks[:n+1]
	} else {
		b.checks = append(b.checks, new(batched))
	}
	b.checks[n].Op, b.checks[n].Releases, b.checks[n].problem = buckets.Take, true, nil
	return b.checks[n]
}

// scan reads the usual body without allocating, as scanCheck does.
func (b *batch) scan(body []byte) bool {
	s := scanner(body)
	b.checks, b.releases, b.releaseProblems = b.checks[:0], b.releases[:0], nil
	if !s.take("{") || !s.take(`"checks"`) || !s.take(":") {
		return false
	}
	for opening := "["; s.take(opening); opening = "," {
		if len(b.checks) == maxBatch || !s.check(&b.next().Request) {
			return false
		}
	}
	return len(b.checks) > 0 && s.take("]") && s.take("}") && s.ended()
}

// decode reads any body. An invalid check gets its own error in the answer, and an invalid release is
// skipped.
func (b *batch) decode(body []byte) *problem {
	if text, err := textenc.ToUTF8(body); err == nil { // otherwise, only the checks with bytes that are not UTF-8 are invalid
		body = text
	}
	o := parseJSON(body, "checks", "releases")
	b.checks = b.checks[:0]
	for _, item := range o.items("checks") {
		check := b.next()
		check.problem = parseChecks(item, &check.Request)
	}
	for _, item := range o.items("releases") {
		if ending, p := parseEnding(item); p == nil {
			b.releases = append(b.releases, ending)
		} else {
			b.releaseProblems = append(b.releaseProblems, p)
		}
	}
	return o.problem
}

func (o *object) items(name string) (items []json.RawMessage) {
	if o.has(name) && (json.Unmarshal(o.fields[name], &items) != nil || len(items) > maxBatch) {
		o.invalid(name, fmt.Sprintf("a list of at most %d objects", maxBatch))
		return nil
	}
	return items
}

func (b *batch) appendProblem(p *problem) {
	text, _ := json.Marshal(p) // two strings always encode
	b.body = append(fmt.Appendf(b.body, `{"status":%d,`, p.status), text[1:]...)
}

// appendBatched appends the body that /check would give, with its status and its headers.
func (s *Server) appendBatched(b *batch, o *limiter.Outcome, now time.Time) {
	t := s.texts.of(o.Decision.Scaled)
	b.body = strconv.AppendInt(append(appendAnswer(b.body, o, t), `,"status":`...), int64(statusOf(&o.Decision)), 10)
	b.body = append(b.body, `,"headers":{`...)
	b.scratch = eachHeader(b.scratch, s.engine.Config().Server.Headers, &o.Decision, t, now, b.appendHeader)
	b.body = append(b.body, "}}"...)
}

// appendHeader appends a member of "headers". A header's value is printable ASCII.
func (b *batch) appendHeader(name string, value []byte) {
	out := b.body
	if out[len(out)-1] != '{' {
		out = append(out, ',')
	}
	out = append(append(append(out, '"'), name...), `":"`...)
	for _, c := range value {
		if c == '"' || c == '\\' {
			out = append(out, '\\')
		}
		out = append(out, c)
	}
	out = append(out, '"')
	b.body = out
}
