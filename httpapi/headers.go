package httpapi

import (
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/limiter"
)

// eachHeader calls set with each header of the chosen families. It builds the values in scratch, which
// it returns for reuse.
func eachHeader(scratch []byte, families config.Headers, d *limiter.Decision, t *texts, now time.Time, set func(name string, value []byte)) []byte {
	number := func(name string, n int64) {
		scratch = strconv.AppendInt(scratch[:0], n, 10)
		set(name, scratch)
	}
	if families.XRateLimit {
		number("X-RateLimit-Limit", d.Limit().Capacity)
		number("X-RateLimit-Remaining", d.Remaining)
		number("X-RateLimit-Reset", now.Add(d.Reset+time.Second-1).Unix())
	}
	if families.IETF {
		scratch = strconv.AppendInt(append(append(scratch[:0], t.limits[d.Index].name...), ";r="...), d.Remaining, 10)
		scratch = strconv.AppendInt(append(scratch, ";t="...), limiter.RoundUp(d.Next, time.Second), 10)
		set("RateLimit", scratch)
		set("RateLimit-Policy", t.quotas)
	}
	if families.IETF06 {
		reset := d.Reset
		if d.RetryAfter > 0 {
			reset = d.Next // the draft wants Retry-After no earlier than this
		}
		number("RateLimit-Limit", d.Limit().Capacity)
		number("RateLimit-Remaining", d.Remaining)
		number("RateLimit-Reset", limiter.RoundUp(reset, time.Second))
	}
	if d.RetryAfter > 0 {
		number("Retry-After", limiter.RoundUp(d.RetryAfter, time.Second))
	}
	return scratch
}

// texts are the parts of an answer that change only with a policy's scale.
type texts struct {
	scaled *limiter.Scaled
	policy []byte // a JSON string
	quotas []byte // the RateLimit-Policy header
	limits []limitTexts
}

type limitTexts struct{ name, scale string }

// A textCache holds the latest texts for each policy name. Those at scale 1 are kept apart,
// because during a cut some keys are scaled and others are not.
type textCache struct{ whole, scaled sync.Map }

func (c *textCache) of(s *limiter.Scaled) *texts {
	if s.Policy.HasSuppliedLimits() { // these vary from key to key
		return newTexts(s)
	}
	byPolicy := &c.scaled
	if s.Scale == 1 {
		byPolicy = &c.whole
	}
	if t, ok := byPolicy.Load(s.Policy.Name); ok && t.(*texts).scaled == s {
		return t.(*texts)
	}
	t := newTexts(s)
	byPolicy.Store(s.Policy.Name, t)
	return t
}

func newTexts(s *limiter.Scaled) *texts {
	t := &texts{scaled: s}
	t.policy, _ = json.Marshal(s.Policy.Name)
	quotas := make([]string, len(s.Limits))
	for i, l := range s.Limits {
		name, scale := structuredString(s.Policy.Limits[i].Name), 1.0
		if s.Policy.Limits[i].Adaptive {
			scale = math.Round(s.Scale*1e4) / 1e4
		}
		t.limits = append(t.limits, limitTexts{name, strconv.FormatFloat(scale, 'f', -1, 64)})
		if l.Algorithm == buckets.InFlight {
			quotas[i] = fmt.Sprintf(`%s;q=%d;qu="concurrent-requests"`, name, l.Capacity)
			continue
		}
		// A bucket's window is the time that it takes to fill.
		quotas[i] = fmt.Sprintf("%s;q=%d;w=%.0f", name, l.Capacity, max(1, math.Ceil(float64(l.Capacity)/l.Rate()-1e-6)))
	}
	t.quotas = []byte(strings.Join(quotas, ","))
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
