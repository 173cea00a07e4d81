package envoy

import (
	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	common "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/routerule"
)

// A request's route arrives in a descriptor of its own. Its tag leaves in the answer's
// metadata, which Envoy keeps under the filter's name and copies to the access log.
const (
	methodEntry, pathEntry = "adaptived.method", "adaptived.path"
	tagField               = "tag"
)

// These are the bytes that are kept of a request's method and path.
const (
	MaxMethod = 32
	MaxPath   = routerule.MaxPath
)

// takeRoute reports whether a descriptor gives the request's route, and keeps the route if so.
func (c *call) takeRoute(entries []*common.RateLimitDescriptor_Entry) bool {
	if len(entries) == 0 || entries[0].GetKey() != methodEntry && entries[0].GetKey() != pathEntry {
		return false
	}
	for _, entry := range entries {
		switch value := entry.GetValue(); entry.GetKey() {
		case methodEntry:
			c.route.Method = append(c.route.Method[:0], value[:min(len(value), MaxMethod)]...)
		case pathEntry:
			c.route.Path = append(c.route.Path[:0], value[:min(len(value), MaxPath)]...)
		}
	}
	return true
}

// withTag adds a tag to an answer's metadata, which may be nil.
func withTag(answer *structpb.Struct, tag controller.Tag) *structpb.Struct {
	if answer == nil {
		answer = &structpb.Struct{Fields: map[string]*structpb.Value{}}
	}
	answer.Fields[tagField] = structpb.NewStringValue(string(tag.AppendTo(make([]byte, 0, 16))))
	return answer
}

// loggedTag finds the tag in a log entry's metadata. Under ext_authz it is part of a ticket.
func loggedTag(m *core.Metadata) controller.Tag {
	text := func(filter, field string) string {
		return m.GetFilterMetadata()[filter].GetFields()[field].GetStringValue()
	}
	tag, ok := controller.ParseTag(text("envoy.filters.http.ratelimit", tagField))
	if !ok {
		_, tag = accesslog.CutTag(text("envoy.filters.http.ext_authz", "x-adaptived-ticket"))
	}
	return tag
}
