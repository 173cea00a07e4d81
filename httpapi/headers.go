package httpapi

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/limiter"
)

// appendHeaders writes the chosen families of headers, a line for each.
func appendHeaders(b []byte, families config.Headers, d *limiter.Decision, t *texts, now time.Time) []byte {
	number := func(before string, n int64) {
		b = append(strconv.AppendInt(append(b, before...), n, 10), "\r\n"...)
	}
	if families.XRateLimit {
		number("X-RateLimit-Limit: ", d.Limit().Capacity)
		number("X-RateLimit-Remaining: ", d.Remaining)
		number("X-RateLimit-Reset: ", now.Add(d.Reset+time.Second-1).Unix())
	}
	if families.IETF {
		b = append(append(b, "RateLimit: "...), t.limits[d.Index].name...)
		b = strconv.AppendInt(append(b, ";r="...), d.Remaining, 10)
		number(";t=", limiter.RoundUp(d.Next, time.Second))
		b = append(append(append(b, "RateLimit-Policy: "...), t.quotas...), "\r\n"...)
	}
	if families.IETF06 {
		reset := d.Reset
		if d.RetryAfter > 0 {
			reset = d.Next // the draft wants Retry-After no earlier than this
		}
		number("RateLimit-Limit: ", d.Limit().Capacity)
		number("RateLimit-Remaining: ", d.Remaining)
		number("RateLimit-Reset: ", limiter.RoundUp(reset, time.Second))
	}
	if d.RetryAfter > 0 {
		number("Retry-After: ", limiter.RoundUp(d.RetryAfter, time.Second))
	}
	return b
}

// setHeaders gives fasthttp the lines that appendHeaders wrote.
func setHeaders(h *fasthttp.ResponseHeader, lines []byte) {
	h.DisableNormalizing() // so that names keep their case
	for line := range bytes.Lines(lines) {
		name, value, _ := bytes.Cut(line[:len(line)-len("\r\n")], []byte(": "))
		h.AddBytesKV(name, value) // unlike Set, this does not search the existing ones
	}
}

// texts are the parts of an answer that change only with a policy's scale.
type texts struct {
	scaled *limiter.Scaled
	policy []byte // a JSON string
	quotas string // the RateLimit-Policy header
	limits []limitTexts
}

type limitTexts struct{ name, scale string }

// A textCache holds the latest texts for each policy name. Those at scale 1 are kept apart,
// because during a cut some keys are scaled and others are not.
type textCache struct{ whole, scaled sync.Map }

func (c *textCache) of(s *limiter.Scaled) *texts {
	byPolicy := &c.scaled
	if s.Scale == 1 {
		byPolicy = &c.whole
	}
	if t, ok := byPolicy.Load(s.Policy.Name); ok && t.(*texts).scaled == s {
		return t.(*texts)
	}
	t := &texts{scaled: s}
	t.policy, _ = json.Marshal(s.Policy.Name)
	quotas := make([]string, len(s.Limits))
	for i, l := range s.Limits {
		name, scale := structuredString(s.Policy.Limits[i].Name), 1.0
		if s.Policy.Limits[i].Adaptive {
			scale = math.Round(s.Scale*1e4) / 1e4
		}
		t.limits = append(t.limits, limitTexts{name, strconv.FormatFloat(scale, 'f', -1, 64)})
		// A bucket's window is the time that it takes to fill.
		quotas[i] = fmt.Sprintf("%s;q=%d;w=%.0f", name, l.Capacity, max(1, math.Ceil(float64(l.Capacity)/l.Rate()-1e-6)))
	}
	t.quotas = strings.Join(quotas, ",")
	byPolicy.Store(s.Policy.Name, t)
	return t
}

// structuredString quotes text for a header (RFC 9651), percent-encoding the
// bytes that such a string cannot hold.
func structuredString(text string) string {
	quoted := []byte{'"'}
	for _, c := range []byte(text) {
		switch {
		case c == '"' || c == '\\':
			quoted = append(quoted, '\\', c)
		case c < ' ' || c > '~' || c == '%':
			quoted = fmt.Appendf(quoted, "%%%02x", c)
		default:
			quoted = append(quoted, c)
		}
	}
	return string(append(quoted, '"'))
}
