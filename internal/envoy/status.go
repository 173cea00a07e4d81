package envoy

import (
	"math"
	"strings"
	"time"

	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/envoyrules"
	"github.com/adaptived/adaptived/internal/limiter"
)

// unitOf maps a period to its unit. Without a unit, Envoy leaves the window out of its header.
var unitOf = func() map[time.Duration]rls.RateLimitResponse_RateLimit_Unit {
	units := map[time.Duration]rls.RateLimitResponse_RateLimit_Unit{}
	for name, period := range envoyrules.Units {
		units[period] = rls.RateLimitResponse_RateLimit_Unit(rls.RateLimitResponse_RateLimit_Unit_value[strings.ToUpper(name)])
	}
	return units
}()

func code(allowed bool) rls.RateLimitResponse_Code {
	if allowed {
		return rls.RateLimitResponse_OK
	}
	return rls.RateLimitResponse_OVER_LIMIT
}

// status describes a descriptor, whose decision is nil if nothing was counted.
func (m *match) status(d *limiter.Decision, now time.Time) *rls.RateLimitResponse_DescriptorStatus {
	s := &rls.RateLimitResponse_DescriptorStatus{Code: code(d == nil || d.Reason.Allows())}
	if m.rule != nil && m.rule.Unlimited || d != nil && d.Reason == limiter.Exempt {
		s.LimitRemaining = math.MaxUint32
	}
	if d == nil || d.Scaled == nil || d.Reason == limiter.Blocked {
		return s
	}
	s.CurrentLimit = advertised(d.Limit())
	s.DurationUntilReset = &durationpb.Duration{Seconds: max(1, limiter.RoundUp(untilReset(d, now), time.Second))}
	if d.Reason == limiter.OK {
		s.LimitRemaining = min(uint32(d.Remaining), s.CurrentLimit.GetRequestsPerUnit())
	}
	switch {
	case m.rule != nil:
		s.CurrentLimit.Name = m.rule.Name
	case m.override.GetUnitMultiplier() != nil:
		s.CurrentLimit.Unit, s.CurrentLimit.UnitMultiplier = rls.RateLimitResponse_RateLimit_Unit(m.override.GetUnit()), m.override.GetUnitMultiplier()
	}
	return s
}

// advertised returns the limit to show to Envoy. That is the rate, because Envoy has no field for a
// burst. The capacity is shown instead, with no unit, for a cap on requests in flight, for a period
// that is not one of Envoy's units, and for a count below 1.
func advertised(l *buckets.Limit) *rls.RateLimitResponse_RateLimit {
	const tolerance = 1e-9 // a scaled count may fall just short of a whole number
	if unit, ok := unitOf[l.Period]; ok && l.Algorithm != buckets.InFlight && (l.Count+tolerance >= 1 || l.Capacity == 0) {
		return &rls.RateLimitResponse_RateLimit{RequestsPerUnit: uint32(min(l.Count+tolerance, math.MaxUint32)), Unit: unit}
	}
	return &rls.RateLimitResponse_RateLimit{RequestsPerUnit: uint32(l.Capacity)}
}

// untilReset returns the wait to report as a limit's reset: the retry time if there is
// one, else the time until a fixed window ends, else the time until the whole capacity is
// free.
func untilReset(d *limiter.Decision, now time.Time) time.Duration {
	switch l := d.Limit(); {
	case d.RetryAfter > 0:
		return d.RetryAfter
	case l.Algorithm == buckets.FixedWindow:
		return time.UnixMicro(l.Lapse(now.UnixMicro())).Sub(now)
	}
	return d.Reset
}

// withMetadata merges a rule's metadata into an answer's, which may be nil.
func withMetadata(answer, rule *structpb.Struct) *structpb.Struct {
	if answer == nil {
		answer = &structpb.Struct{Fields: map[string]*structpb.Value{}}
	}
	merge(answer, &structpb.Struct{Fields: map[string]*structpb.Value{"metadata": structpb.NewStructValue(proto.CloneOf(rule))}})
	return answer
}

// merge adds the fields of from to into, and merges maps that both have. In any other
// clash, into keeps its value.
func merge(into, from *structpb.Struct) {
	for name, value := range from.GetFields() {
		switch first := into.GetFields()[name]; {
		case first == nil:
			into.Fields[name] = value
		case first.GetStructValue().GetFields() != nil:
			merge(first.GetStructValue(), value.GetStructValue())
		case first.GetStructValue() != nil && value.GetStructValue() != nil: // the first map is empty
			into.Fields[name] = value
		}
	}
}
