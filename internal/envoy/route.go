package envoy

import (
	"cmp"
	"slices"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	common "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/routerule"
)

// A request's route arrives in a separate descriptor, which may also say that the request will appear
// in the access log. The tag and lease that the log needs are sent in the answer's metadata, which
// Envoy keeps under the filter's name and copies to the log.
const (
	methodEntry, pathEntry, logEntry = "adaptived.method", "adaptived.path", "adaptived.log"
	tagField, leaseField, freeField  = "tag", "lease", "free"
)

// takeRoute reports whether a descriptor gives the request's route, and keeps the route if so.
func (c *call) takeRoute(entries []*common.RateLimitDescriptor_Entry) bool {
	if len(entries) == 0 || !slices.Contains([]string{methodEntry, pathEntry, logEntry}, entries[0].GetKey()) {
		return false
	}
	for _, entry := range entries {
		switch value := entry.GetValue(); entry.GetKey() {
		case methodEntry:
			c.route.Method = append(c.route.Method[:0], value[:min(len(value), routerule.MaxMethod)]...)
		case pathEntry:
			c.route.Path = append(c.route.Path[:0], value[:min(len(value), routerule.MaxPath)]...)
		case logEntry:
			c.main.Releases = value == "grpc"
		}
	}
	return true
}

// withOutcome adds an allowed request's tag, lease and free flag to an answer's metadata, which may be nil.
func withOutcome(answer *structpb.Struct, o *limiter.Outcome) *structpb.Struct {
	set := func(field string, value *structpb.Value) {
		if answer == nil {
			answer = &structpb.Struct{Fields: map[string]*structpb.Value{}}
		}
		answer.Fields[field] = value
	}
	if o.Tag != (controller.Tag{}) {
		set(tagField, structpb.NewStringValue(string(o.Tag.AppendTo(make([]byte, 0, 16)))))
	}
	if o.Lease != "" {
		set(leaseField, structpb.NewStringValue(o.Lease))
	}
	if o.Free {
		set(freeField, structpb.NewBoolValue(true))
	}
	return answer
}

// logged reads what a check left in a log entry's metadata. Under ext_authz, the metadata holds the
// response headers of /auth.
func logged(m *core.Metadata) (t accesslog.Ticket, free bool) {
	rateLimit := m.GetFilterMetadata()["envoy.filters.http.ratelimit"].GetFields()
	auth := m.GetFilterMetadata()["envoy.filters.http.ext_authz"].GetFields()
	t = accesslog.ParseTicket(auth["x-adaptived-ticket"].GetStringValue())
	if tag, ok := controller.ParseTag(rateLimit[tagField].GetStringValue()); ok {
		t.Tag = tag
	}
	t.Lease = cmp.Or(rateLimit[leaseField].GetStringValue(), t.Lease)
	return t, rateLimit[freeField].GetBoolValue() || auth["x-adaptived-free"] != nil
}
