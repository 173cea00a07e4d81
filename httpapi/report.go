package httpapi

import (
	"encoding/json"
	"slices"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/sampler"
)

const maxInstanceName = 256

// A report names its target, or a policy whose target is meant.
type report struct {
	sampler.Report
	target string
}

func (s *Server) report(c *fasthttp.RequestCtx) *problem {
	r, p := parseReport(c.Request.Body())
	if p != nil {
		return p
	}
	c.SetStatusCode(fasthttp.StatusNoContent)
	if r.target == "" {
		policy, err := s.engine.Limiter.Policy([]byte(r.Policy))
		if err != nil {
			return limiterProblem(err)
		}
		r.target = policy.Target
		if r.target == "" {
			return nil // a policy without a target has no use for reports
		}
	}
	target, p := s.target(r.target, fasthttp.StatusBadRequest)
	if p == nil {
		target.Report(r.Report)
	}
	return p
}

func parseReport(body []byte) (r report, p *problem) {
	o := parseBody(body, "target", "policy", "instance", "latencies_ms", "requests", "errors", "cpu", "memory", "tags", "in_flight", "cancelled")
	r.target, r.Policy = o.text("target", ""), o.text("policy", "")
	if (r.target == "") == (r.Policy == "") {
		o.invalid("target", `the name of a target, unless "policy" is given instead`)
	}
	r.Instance = o.text("instance", "")
	if len(r.Instance) > maxInstanceName {
		o.invalid("instance", "at most 256 bytes")
	}
	r.Errors = int(o.whole("errors", 0))
	r.CPU, r.Memory = o.ratio("cpu"), o.ratio("memory")
	if raw := o.fields["latencies_ms"]; raw != nil {
		// Unmarshal reads a null as 0, so look for its n, which no number contains.
		if json.Unmarshal(raw, &r.Latencies) != nil || slices.Contains(raw, 'n') || slices.ContainsFunc(r.Latencies, func(ms float64) bool { return ms < 0 }) {
			o.invalid("latencies_ms", "a list of numbers, none below 0")
		}
	}
	r.Requests = int(o.whole("requests", 0))
	if o.fields["requests"] != nil && r.Requests < max(len(r.Latencies), r.Errors) {
		o.invalid("requests", "at least the number of latencies and of errors, because those are counted among the requests")
	}
	for i := range r.Latencies {
		r.Latencies[i] /= 1000
	}
	r.Tags, r.InFlight, r.Unanswered = o.tags(len(r.Latencies)), o.inFlight(), o.cancelled()
	return r, o.problem
}

func (o *object) ratio(name string) *float64 {
	n := o.number(name, 0, 100, "a percentage from 0 to 100")
	if n != nil {
		*n /= 100
	}
	return n
}

// target finds a target, or gives a problem with this status.
func (s *Server) target(name string, status int) (*engine.Target, *problem) {
	if t := s.engine.Target(name); t != nil {
		return t, nil
	}
	var names []string
	for _, t := range s.engine.Targets() {
		names = append(names, t.Name)
	}
	p := badRequest("unknown_target", "there is no target %.64q; %s", name, config.Suggest(name, names))
	p.status = status
	return nil, p
}
